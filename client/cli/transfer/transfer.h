/*
 * Copying files and trees from one side to another. A side is this machine, a share, or a stream.
 * A file is written under a temporary name and renamed when it is whole.
 */
#ifndef CLIENT_CLI_TRANSFER_TRANSFER_H
#define CLIENT_CLI_TRANSFER_TRANSFER_H

#include <jansson.h>

#include "client/cli/cli.h"
#include "client/cli/directory.h"
#include "client/cli/pipeline.h"
#include "client/cli/transfer/progress.h"

#define CHUNK_SIZE (256 * KIB)

struct side {
	const struct source_ops *source;
	const struct sink_ops *sink;
	struct link *link; /* of a share */
	const char *share; /* for messages; NULL on this machine */
	int fd;		   /* of a stream */
};

struct transfer {
	struct side from, to;
	bool recursive, sync;
	unsigned umask;

	struct pipeline pipeline;
	struct list grown; /* files that were no longer small when they were read */
	tn_id top_made;	   /* the directory that is being copied into */
	bool has_top, is_cut_off;
	bool has_read_stream; /* which cannot be read again */
	json_t *leftovers;    /* as keys, temporary files that a killed server may have left */
	unsigned failures;
	uint64_t checksum; /* the sum of source_checksum() over all that was copied */
	struct progress progress;
};

/* A file or directory on its way. A directory is finished when all that is in it has been. */
struct item {
	struct transfer *transfer;
	struct item *parent;
	unsigned references;
	char *from, *to, *temporary;
	tn_attr attr;
	bool follow, failed, is_made;
	struct list link;

	uint64_t reading, writing; /* a handle or a descriptor, while a large file is open */
	unsigned reads, writes;	   /* on their way */
	uint64_t end;		   /* where a read came back short */
};

struct piece {
	void *owner; /* for free() */
	const char *data;
	size_t size;
	uint64_t offset;
};

/* The functions without a result go on in the pipeline, and report through item_check(). */
struct source_ops {
	enum status (*describe)(const struct side *side, const char *path, bool follow,
				tn_attr *attr);
	enum status (*list)(const struct item *item, struct directory *directory);
	enum status (*read_link)(const struct item *item, char text[PATH_MAX]);
	/* Asks for one byte more than the size, and ends in item_take_whole(). */
	void (*read_whole)(struct item *item);
	enum status (*open)(struct item *item);
	/* The first stretch at or after `offset` that is no hole; its length is 0 if there is none.
	 */
	enum status (*find_data)(const struct item *item, uint64_t offset, tn_extent *found);
	/* Ends in item_take_piece(). */
	void (*read)(struct item *item, tn_extent extent);
	void (*close)(struct item *item);
};

struct sink_ops {
	enum status (*make_directory)(const struct item *item, tn_id *made);
	void (*finish_directory)(struct item *item);
	void (*make_link)(struct item *item, const char *text);
	/* NULL for a stream, which also takes no holes. */
	void (*write_whole)(struct item *item, struct piece piece);
	enum status (*create)(struct item *item);
	void (*write)(struct item *item, struct piece piece);
	/* Gives the file its size, attributes and name; or removes it, if the item has failed. */
	void (*commit)(struct item *item, uint64_t size);
};

extern const struct source_ops local_source, remote_source;
extern const struct sink_ops local_sink, stream_sink, remote_sink;

/* Set the sides and the options first. `attr` is the source's. */
void transfer_start(struct transfer *transfer);
void transfer_copy(struct transfer *transfer, const char *from, const char *to, const tn_attr *attr,
		   bool follow);
void transfer_report(struct transfer *transfer, const struct side *side, const char *path,
		     const char *text);

/* Once settled, and with the sides connected anew: forgets the try that was cut off. */
void transfer_start_again(struct transfer *transfer);
void transfer_end(struct transfer *transfer);

/* Waits for all that is on its way. The sides may then be changed. */
void transfer_settle(struct transfer *transfer);

/* Tells one file from another, and from itself after a change of its content. */
uint64_t source_checksum(const tn_attr *attr);

struct item *item_get(struct item *item);
void item_put(struct item *item);

/* Reports the item's first failure, and returns whether `st` is ST_OK. */
bool item_check(struct item *item, const struct side *side, enum status st);

void item_take_whole(struct item *item, struct piece piece, uint64_t expected_size);
void item_take_piece(struct item *item, struct piece piece, size_t asked);

/* Sets `item->temporary`. */
const char *item_name_temporary(struct item *item);

/* Within one share, the data need not travel. Returns how much was copied. */
uint64_t remote_copy_within(struct item *item, tn_extent extent);

#endif

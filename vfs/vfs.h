/*
 * Storage: files in exported directories, by name and by id. It knows nothing of clients. Any
 * thread may call it. A function with `may_block` false returns ST_WOULD_BLOCK rather than wait
 * for a disk; the others may wait, unless their comments say otherwise.
 */
#ifndef VFS_VFS_H
#define VFS_VFS_H

#include <limits.h>
#include <pthread.h>
#include <stdatomic.h>
#include <sys/types.h>

#include "util/hash.h"
#include "util/list.h"
#include "util/pages.h"
#include "util/problem.h"
#include "util/status.h"
#include "vfs/types.h"

struct vfs; /* what all exports share: the descriptor budget and the table of names */
struct vfs_export;

struct vfs *vfs_new(unsigned descriptor_budget, struct problem *problem);
void vfs_free(struct vfs *vfs);
unsigned vfs_descriptors_in_use(struct vfs *vfs);

struct vfs_export *vfs_export_open(struct vfs *vfs, const char *directory, struct problem *problem);
void vfs_export_close(struct vfs_export *export);
const struct file_id *vfs_root_id(const struct vfs_export *export);

/* Until vfs_act_as_daemon(). NULL is the daemon's own account, and needs no undoing. */
enum status vfs_act_as(const struct vfs_identity *identity);
void vfs_act_as_daemon(void);

/* A file to act on, borrowed from a place or from a pinned vfs_file. */
struct vfs_object {
	struct vfs_export *export;
	int fd;
	bool stays_in_memory;	   /* asking for its attributes cannot block */
	bool is_open;		   /* private: `fd` is known not to be O_PATH */
	struct vfs_stream *stream; /* private: if set, `fd` is the file that has this stream */
	uint64_t generation; /* private: of its id, which saves asking again; 0 if not known */
};

/* A name in a directory, and the file that it led to, if any. The root has no name. */
struct vfs_place {
	struct vfs_object parent, file;
	struct file_id parent_id;
	char name[NAME_MAX + 1];
	bool exists, via_symlink;
	bool is_stream; /* `parent` is then the file that has it, and `name` the stream's */
	struct file_attr attr;
	enum name_matching matching; /* private */
};

/*
 * A missing last component is no error, nor is a missing stream of a file that exists. After
 * ST_OK, the place must be released.
 *
 * A stream is made, opened, read, written, resized, flushed, renamed and removed as a file is.
 * Calls on metadata act on the file that has it, and the others give ST_UNSUPPORTED. Its id is
 * made from that file's and from its name, and cannot be a `base`.
 */
enum status vfs_resolve(struct vfs_export *export, const struct file_name *name, bool may_block,
			struct vfs_place *place);

/* A place without a name, for a file that is open and has lost its own. It must be released. */
enum status vfs_place_of(const struct vfs_object *file, struct vfs_place *place);

/* Never blocks while the file has a name. */
void vfs_release(struct vfs_place *place);

/* Equal for names that differ only in case. */
uint64_t vfs_name_code(const char *name);

/*
 * Looks the name up again in the same directory. ST_RACED if it leads elsewhere now; a name that
 * was missing is matched as it was then.
 */
enum status vfs_recheck(const struct vfs_place *place);

/* Whether `directory` may be on the path from the root to `id`. Never blocks; errs towards yes. */
bool vfs_may_be_beneath(struct vfs_export *export, const struct file_id *id,
			const struct file_id *directory);

/* One step of that path, upwards. False at the export's root, or if it is not known. */
bool vfs_last_parent(struct vfs_export *export, const struct file_id *id, struct file_id *parent,
		     char name[NAME_MAX + 1]);

/* While kept, a file that has just been seen is not forgotten for want of room. Never blocks. */
void vfs_keep_name(struct vfs *vfs, const struct file_id *id, bool keep);

/* While no other thread calls. With NULL there is none. */
void vfs_use_archive(struct vfs *vfs, struct name_archive *archive);

/* Puts the way to a file that has just been seen into the archive. Never blocks. */
void vfs_archive_name(struct vfs *vfs, const struct file_id *id);

/* The path by which the file was last seen. Never blocks. */
bool vfs_last_path(struct vfs_export *export, const struct file_id *id, char path[PATH_MAX]);

enum {
	VFS_READ = 1,
	VFS_WRITE = 2,
	VFS_EXECUTE = 4 /* only for vfs_check_access() */
};

/* The one descriptor of a file, shared by all its opens. The fields are private. */
struct vfs_file {
	struct vfs *vfs;
	struct file_id id;
	pthread_mutex_t lock;
	int fd;
	unsigned mode;
	bool stays_in_memory, is_changed_only_here, recently_used, kept, was_listed;
	bool old_one_may_be_in_use; /* it has replaced a descriptor that was pinned */
	atomic_bool was_emptied, is_open, is_too_wide;
	atomic_uint pins, writers;
	struct list link;
	struct vfs_stream *stream;

	atomic_int lease;
	bool kernel_has_lease, lease_is_for_writing;
	struct hash_link by_descriptor;
	struct list by_lease_age;

	pthread_mutex_t mirror_lock; /* never held across I/O; `fd` and `mode` change under both */
	struct mirror *_Atomic mirror;
};

void vfs_file_init(struct vfs_file *file, struct vfs *vfs, const struct file_id *id);
void vfs_file_destroy(struct vfs_file *file);

/* To be told of a resize to 0: on ext4, closing the file then starts to write it out. */
void vfs_file_note_emptied(struct vfs_file *file);

/* From before it is opened for writing until the last write. Without any, it may be narrowed. */
void vfs_file_count_writer(struct vfs_file *file, int change);

/* These two never block, and are only a reason to call the next. */
static inline bool vfs_file_is_open(const struct vfs_file *file)
{
	return atomic_load(&file->is_open);
}

bool vfs_file_is_too_wide(const struct vfs_file *file);

enum vfs_need {
	VFS_NEEDS_NOTHING,
	VFS_NEEDS_DESCRIPTOR,
	VFS_NEEDS_LEASE
};

/*
 * Closes it, releases its lease, or makes that a read lease if nobody writes. `need` is asked while
 * nobody can open or lease it. After ST_WOULD_BLOCK, the only failure, it must be called again.
 */
enum status vfs_file_trim(struct vfs_file *file, bool may_block,
			  enum vfs_need (*need)(struct vfs_file *file));

/*
 * Checks that the thread may use the place's file in this mode, and makes the descriptor fit.
 * ST_LEASED while a lease, a local program's or this file's own, is being broken.
 */
enum status vfs_file_open(struct vfs_file *file, const struct vfs_place *place, unsigned mode,
			  bool may_block);

/*
 * The same for a caller whom the mode bars but who is to be let in. A daemon that is not root can
 * do that for its own files, by lending itself the right for a moment.
 */
enum status vfs_file_force_open(struct vfs_file *file, const struct vfs_place *place, unsigned mode,
				bool may_block);

/* Makes it one that can be flushed, whatever its mode, and checks nobody's rights. */
enum status vfs_file_open_somehow(struct vfs_file *file, const struct vfs_place *place);

/* Gives the file the descriptor that vfs_create() made, which permissions do not limit. */
enum status vfs_file_adopt(struct vfs_file *file, struct vfs_place *created);

/* Lends the descriptor until vfs_file_unpin(), opening it again if it was evicted. */
enum status vfs_file_pin(struct vfs_file *file, struct vfs_export *export, bool may_block,
			 struct vfs_object *object);
void vfs_file_unpin(struct vfs_file *file);

/* Never evicts it again. Call it before a change after which it might not open again. */
enum status vfs_file_keep(struct vfs_file *file, struct vfs_export *export);

/* Each of these four fills in the place, and fails with ST_EXISTS rather than replace a file. */
enum status vfs_create(struct vfs_place *place, uint32_t mode);
enum status vfs_mkdir(struct vfs_place *place, uint32_t mode);
enum status vfs_symlink(struct vfs_place *place, const char *target);
enum status vfs_mknod(struct vfs_place *place, uint32_t mode); /* never a device */

enum status vfs_link(const struct vfs_object *file, const struct vfs_place *to);

/*
 * Replaces a file only if `to` had found one. A stream stays with its file, and takes the id of
 * `to`; a vfs_file that has it open follows it.
 */
enum status vfs_rename(const struct vfs_place *from, const struct vfs_place *to);
enum status vfs_remove(const struct vfs_place *place);

struct vfs_listing {
	const char *pattern; /* for text_matches(); NULL for all */
	uint64_t cookie;     /* 0 at first; updated */
	/* Returns false if the entry does not fit. It will then be the first of the next call. */
	bool (*take)(void *context, const struct dir_entry *entry);
	void *context;
	bool finished;

	bool (*wants)(void *context, const char *name); /* before any stat; may be NULL */
	/*
	 * As vfs_add_windows(); and a link that stays in the export is shown as its target. To save
	 * time, id.generation and version are 0, so the entries cannot be reached by these ids.
	 */
	bool for_windows;
	bool shows_birth; /* the time that was set, where one was */
};

/* Omits "." and "..". May stop early, even with nothing taken, to bound the work of one call. */
enum status vfs_list(const struct vfs_object *directory, struct vfs_listing *listing);
enum status vfs_check_empty(const struct vfs_object *directory);

enum status vfs_stat(const struct vfs_object *file, bool may_block, struct file_attr *attr);

/*
 * Adds the DOS attributes, and any times that were set, to what vfs_stat() gave. With none stored,
 * a file has DOS_ARCHIVE and a directory nothing. A stream has its file's.
 */
enum status vfs_add_windows(const struct vfs_object *file, struct file_attr *attr);

/* The named streams of a file, or of the file that has this stream. */
enum status vfs_list_streams(const struct vfs_object *file,
			     void (*take)(void *context, const char *name, uint64_t size),
			     void *context);
enum status vfs_remove_streams(const struct vfs_object *file);

enum status vfs_change(const struct vfs_object *file, const struct attr_change *change);
enum status vfs_readlink(const struct vfs_object *link, char target[PATH_MAX]);
enum status vfs_space(const struct vfs_object *file, struct volume_space *space);

bool vfs_thread_owns(const struct file_attr *attr);

/* ST_OK if the thread may use the file in this mode. */
enum status vfs_check_access(const struct vfs_object *file, unsigned mode);
bool vfs_may_read_entry(const struct vfs_object *directory, const char *name);

/* Only the "user." namespace, less Tenure's own names. `size` is the room, then the length. */
enum status vfs_get_xattr(const struct vfs_object *file, const char *name, void *value,
			  size_t *size);
enum status vfs_list_xattrs(const struct vfs_object *file, char *names, size_t *size);
enum status vfs_set_xattr(const struct vfs_object *file, const char *name, const void *value,
			  size_t size, enum xattr_disposition disposition);
enum status vfs_remove_xattr(const struct vfs_object *file, const char *name);

/* Reads less than `size` only at the end of the file. */
enum status vfs_read(const struct vfs_object *file, uint64_t offset, void *data, size_t *size,
		     bool may_block);

/* The same without a copy. ST_UNSUPPORTED, for whatever reason, means that vfs_read() must do. */
enum status vfs_read_pages(const struct vfs_object *file, uint64_t offset, size_t size,
			   bool may_block, struct pages *pages);

enum status vfs_write(const struct vfs_object *file, uint64_t offset, const void *data,
		      size_t size);

/* Writes all of it at the end, or nothing. The caller keeps its other changes away meanwhile. */
enum status vfs_append(const struct vfs_object *file, const void *data, size_t size,
		       uint64_t *offset);

enum status vfs_resize(const struct vfs_object *file, uint64_t size);
enum status vfs_allocate(const struct vfs_object *file, struct extent extent, bool keep_size);
enum status vfs_punch(const struct vfs_object *file, struct extent extent);

/* True of a regular file, or its stream, that is not open. A flush would open it a second time. */
bool vfs_must_be_opened_to_flush(const struct vfs_object *file);
enum status vfs_flush(const struct vfs_object *file);
enum status vfs_flush_filesystem(const struct vfs_object *file);

/* The stretches from `offset` on that are not holes. `count` is the room, then the number. */
enum status vfs_extents(const struct vfs_object *file, uint64_t offset, struct extent *extents,
			size_t *count);

/* Copies less than `source->length` only at the source's end, and updates it. */
enum status vfs_copy(const struct vfs_object *from, struct extent *source,
		     const struct vfs_object *to, uint64_t to_offset);

#endif

/* QUERY_INFO's classes, of files, of volumes and of security. */
#ifndef SERVER_SMB_INFO_H
#define SERVER_SMB_INFO_H

#include "server/smb/request.h"

struct inquiry {
	struct request *request;
	const struct info_class *class;
	struct writer *out;
	struct reader input;
	uint32_t room, parts;

	/* The open's, as they were when the request came. */
	uint64_t position;
	struct write_time write_time;

	bool has_attr;
	struct file_attr attr;
};

struct info_class {
	uint8_t number;
	uint8_t least_room;
	uint32_t rights; /* that the open must have */
	bool needs_attr;
	/* May be called again, and then starts afresh. It may set the request's status. */
	enum status (*put)(struct inquiry *inquiry);
};

/* Each list ends with one that has no `put`. */
extern const struct info_class file_classes[], volume_classes[], security_classes[];

/* For SET_INFO. */
nt_status security_check_set(const struct open *open, uint32_t parts);
enum status security_set(struct request *request, uint32_t parts, struct reader descriptor);

#endif

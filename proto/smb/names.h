/* Text and file names between UTF-16 and the bytes of a Linux directory. */
#ifndef PROTO_SMB_NAMES_H
#define PROTO_SMB_NAMES_H

#include <limits.h>

#include "proto/smb/wire.h"

/* Plain text. Fails on an odd size, a zero, half of a surrogate pair, or too little room. */
bool utf16_decode(struct reader utf16, char *text, size_t room);

/* Without a zero at the end. Each of these three returns how many bytes it put. */
size_t put_utf16(struct writer *out, const char *text);

/* One unit in upper case, as Windows has it: no letter becomes two, and no two become one. */
uint16_t utf16_upper(uint16_t unit);

/*
 * One name; or a path, whose slashes become backslashes. What Windows forbids in a name, and bytes
 * that are not UTF-8, become private-use code points, which smb_path_parse() turns back.
 */
size_t put_file_name(struct writer *out, const char *name);
size_t put_file_path(struct writer *out, const char *path);

struct smb_path {
	char path[PATH_MAX];	   /* with slashes, none at either end, and no "." or ".." */
	char stream[NAME_MAX + 1]; /* for put_utf16(); empty for the file's own data */
	bool names_data;	   /* it ended in "::$DATA", or named a stream */
	bool names_directory;	   /* it ended in a backslash, or in "::$INDEX_ALLOCATION" */
};

enum path_result {
	PATH_VALID,
	PATH_INVALID_NAME, /* a wildcard or other forbidden character, a bad stream, too long */
	PATH_LEADS_OUT,	   /* by ".." */
};

/* A leading backslash is skipped. An empty path with a stream is ":NAME". */
enum path_result smb_path_parse(struct reader utf16, struct smb_path *parsed);

/* A listing's pattern, with * ? < > and ": [MS-FSA] 2.1.4.4. */
struct smb_pattern {
	uint16_t units[NAME_MAX]; /* in upper case */
	size_t length;
	bool has_wildcards;
};

/* An empty pattern is "*". Fails if it is too long, or has a separator. */
bool smb_pattern_parse(struct reader utf16, struct smb_pattern *pattern);

/* Without regard to case, against the name as put_file_name() gives it; in polynomial time. */
bool smb_pattern_matches(const struct smb_pattern *pattern, const char *name);

#endif

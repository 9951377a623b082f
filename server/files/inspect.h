/* What an administrator sees of clients and opens, and may do to them. */
#ifndef SERVER_FILES_INSPECT_H
#define SERVER_FILES_INSPECT_H

#include "server/files/files.h"

/* Counts of clients, opens, breaks and so on, as one object. */
json_t *files_describe_totals(struct files *files);

/* Arrays of objects. docs/admin.md lists the fields. */
json_t *files_describe_clients(struct files *files);
json_t *files_describe_opens(struct files *files);
json_t *files_describe_locks(struct files *files);

/* Starts to break every grant on the file to at most `keep`, and counts those that had more. */
enum status files_break(struct files_call *call, const struct file_name *name, unsigned keep,
			unsigned *count);

/* Closes any client's handle. A native holder first gets to write back. */
enum status files_force_close(struct files_call *call, uint64_t handle_id);

/* Asks a client's door to end it. Returns false if there is no such client. */
bool files_dismiss(struct files *files, uint64_t id);
void files_dismiss_user(struct files *files, const char *user);

/* For stopping: breaks every grant, and gives no more. */
void files_recall_all(struct files *files);

/* Whether any break is unanswered; and a count that rises while holders write back. */
bool files_awaits_answers(struct files *files);
uint64_t files_write_backs(struct files *files);

#endif

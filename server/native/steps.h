/* Each step: from the wire's types to one call of files/, and back. */
#ifndef SERVER_NATIVE_STEPS_H
#define SERVER_NATIVE_STEPS_H

#include "server/native/internal.h"

/* A target, with room for the id that its name points to. */
struct target {
	struct files_target is;
	struct file_id base;
};

struct step {
	struct request *request;
	struct files_call *call;
	const struct files_target *target;
	const tn_args *args;
	tn_result *result;
	struct file_attr attr; /* for the steps whose result has one */
};

#define ARGS(step, member) (&(step)->args->tn_args_u.member)
#define RESULT(step, member) (&(step)->result->tn_result_u.member)

struct file_id id_from_wire(const tn_id *id);
tn_attr attr_to_wire(const struct file_attr *attr);
void name_from_wire(const tn_name *name, struct target *target);
enum status target_from_wire(const struct request *request, const tn_target *wire,
			     struct target *target);

/* Where the step's part of the reply's data goes. There is room for what step_cost() said. */
char *room_for_data(const struct step *step);

/* Makes `step->attr` the result, and returns `st`. */
enum status with_attr(struct step *step, enum status st);

/* steps_opens.c */

void give_opened(struct step *step, const struct open_result *got);
enum status do_open(struct step *step);
enum status do_close(struct step *step);
enum status do_set_delete_pending(struct step *step);
enum status do_acquire(struct step *step);
enum status do_release(struct step *step);
enum status do_ack(struct step *step);
enum status do_report_size(struct step *step);
enum status do_await_breaks(struct step *step);

/* steps_locks.c */

enum status do_lock(struct step *step);
enum status do_lock_set(struct step *step);
enum status do_test_lock(struct step *step);
enum status do_open_name(struct step *step);
enum status do_examine(struct step *step);

/* steps_recovery.c */

enum status do_commit(struct step *step);
enum status do_reclaim(struct step *step);
enum status do_resend(struct step *step);
enum status do_reclaimed(struct step *step);

/* steps_data.c */

enum status do_read(struct step *step);
enum status do_write(struct step *step);
enum status do_flush(struct step *step);
enum status do_change_space(struct step *step);
enum status do_extents(struct step *step);
enum status do_copy(struct step *step);
enum status do_stat(struct step *step);
enum status do_set_attr(struct step *step);
enum status do_get_xattr(struct step *step);
enum status do_list_xattrs(struct step *step);
enum status do_set_xattr(struct step *step);
enum status do_remove_xattr(struct step *step);
enum status do_space(struct step *step);

/* steps_names.c */

enum status do_list(struct step *step);
enum status do_watch(struct step *step);
enum status do_mkdir(struct step *step);
enum status do_mknod(struct step *step);
enum status do_symlink(struct step *step);
enum status do_readlink(struct step *step);
enum status do_link(struct step *step);
enum status do_remove(struct step *step);
enum status do_rename(struct step *step);

#endif

/* What each verb does. */
#include <stdio.h>
#include <stdlib.h>

#include "client/cli/scenario/scenario.h"
#include "util/text.h"

static const char *path_as_written(const struct action *action)
{
	return action->step->arguments[0].text;
}

static const char *level_name(unsigned rights)
{
	if (rights & TN_CACHE_WRITE)
		return rights & TN_CACHE_HANDLE ? "batch" : "level1";
	return rights ? "level2" : "none";
}

/* No handle is 0, so the server refuses a path that is not open. */
static tn_target handle_of(const struct action *action)
{
	return by_handle(action->holding ? action->holding->handle : 0);
}

static tn_target name_of(const struct action *action)
{
	return by_path(action->paths[0], false);
}

static void start_open(struct action *action)
{
	tn_open args = action->step->open;

	args.mode = 0666 & ~action->actor->stage->invocation->umask;
	action->holding = actor_add_holding(action->actor, HOLDING_FILE, path_as_written(action));
	action->holding->access = args.access;
	action->exchange.key = action->holding->key;
	STEP(&action->exchange, TN_OPEN, by_path(action->paths[0], true), open) = args;
}

static void finish_open(struct action *action)
{
	const tn_opened *opened = &RESULT(&action->exchange, 0, opened);

	action->holding->handle = opened->handle;
	action->holding->sequence = opened->sequence;
	if (opened->flags & TN_BREAK_IN_PROGRESS)
		action_finish(action, true, "break-in-progress");
	else
		action_finish(action, true, "ok %s", level_name(opened->rights));
}

static void start_close(struct action *action)
{
	exchange_add(&action->exchange, TN_CLOSE, handle_of(action));
	if (action->holding)
		action->holding->handle = 0;
}

static void start_read(struct action *action)
{
	STEP(&action->exchange, TN_READ, handle_of(action), read) =
		(tn_extent){ action->step->numbers[0], action->step->numbers[1] };
}

static void finish_read(struct action *action)
{
	char *quoted = NULL;
	size_t size;
	FILE *out = must(open_memstream(&quoted, &size));

	text_print_quoted(out, action->exchange.reply_data, action->exchange.reply_size);
	fclose(out);
	action_finish(action, true, "ok %s", (char *)must(quoted));
	free(quoted);
}

static tn_write *add_write(struct action *action)
{
	const struct word *text = &action->step->arguments[action->step->argument_count - 1];
	tn_write *write = &STEP(&action->exchange, TN_WRITE, handle_of(action), write);

	action->exchange.data = text->text;
	action->exchange.data_size = text->length;
	*write = (tn_write){ .offset = action->step->numbers[0], .length = (u_int)text->length };
	return write;
}

static void start_write(struct action *action)
{
	add_write(action);
}

static void start_write_back(struct action *action)
{
	add_write(action)->write_back_sequence = action->holding ? action->holding->sequence : 0;
}

static void start_append(struct action *action)
{
	add_write(action)->append = true;
}

static void start_truncate(struct action *action)
{
	STEP(&action->exchange, TN_CHANGE_SPACE, handle_of(action), change_space) =
		(tn_change_space){ TN_RESIZE, { action->step->numbers[0], 0 } };
}

static void start_flush(struct action *action)
{
	exchange_add(&action->exchange, TN_FLUSH, handle_of(action));
}

static void start_size(struct action *action)
{
	exchange_add(&action->exchange, TN_STAT, name_of(action));
}

static void finish_size(struct action *action)
{
	action_finish(action, true, "ok %ju", (uintmax_t)RESULT(&action->exchange, 0, attr).size);
}

/* Through the client's handle if that may delete; else by name, as share modes allow. */
static void start_rename(struct action *action)
{
	bool may_delete = action->holding && (action->holding->access & TN_ACCESS_DELETE);

	STEP(&action->exchange, TN_RENAME, may_delete ? handle_of(action) : name_of(action),
	     rename) = (tn_rename){ path_name(action->paths[1], false), true };
}

static void start_delete(struct action *action)
{
	STEP(&action->exchange, TN_REMOVE, name_of(action), kind) = TN_ANY;
}

static void start_mark_delete(struct action *action)
{
	STEP(&action->exchange, TN_SET_DELETE_PENDING, handle_of(action), pending) = true;
}

static void start_unmark_delete(struct action *action)
{
	STEP(&action->exchange, TN_SET_DELETE_PENDING, handle_of(action), pending) = false;
}

static void start_mkdir(struct action *action)
{
	STEP(&action->exchange, TN_MKDIR, name_of(action), mode) =
		0777 & ~action->actor->stage->invocation->umask;
}

static void start_link(struct action *action)
{
	STEP(&action->exchange, TN_LINK, name_of(action), new_name) =
		path_name(action->paths[1], false);
}

static void start_logoff(struct action *action)
{
	actor_log_off(action->actor);
	action_finish(action, true, "ok");
}

static void start_break(struct action *action)
{
	tn_notice notice;
	bool came = actor_take_notice(action->actor, path_as_written(action), TN_BREAK, &notice);

	action_finish(action, came, "%s", came ? level_name(notice.to) : status_name(ST_NO_BREAK));
}

static void start_revoked(struct action *action)
{
	tn_notice notice;
	bool came = actor_take_notice(action->actor, path_as_written(action), TN_REVOKED, &notice);

	action_finish(action, came, came ? "ok" : "not-revoked");
}

static void start_quiet(struct action *action)
{
	bool is_quiet;

	actor_catch_up(action->actor);
	is_quiet = !actor_has_untaken_break(action->actor);
	action_finish(action, is_quiet, is_quiet ? "ok" : "notice");
}

/* Whether a break still awaits it is for the server to say. */
static void acknowledge(struct action *action, unsigned most_kept, bool close_pending)
{
	tn_notice notice = { 0 };

	actor_catch_up(action->actor);
	actor_last_break(action->actor, path_as_written(action), &notice);
	action->exchange.key = notice.key;
	STEP(&action->exchange, TN_ACK, NO_TARGET, ack) =
		(tn_ack){ notice.file, notice.sequence, notice.to & most_kept, close_pending };
}

static void start_ack(struct action *action)
{
	acknowledge(action, TN_BATCH, false);
}

static void start_ack_no2(struct action *action)
{
	acknowledge(action, 0, false);
}

static void start_ack_close_pending(struct action *action)
{
	acknowledge(action, 0, true);
}

static void start_break_notify(struct action *action)
{
	exchange_add(&action->exchange, TN_AWAIT_BREAKS, handle_of(action));
}

/* The oldest step that was sent with &. Without one, the action has failed. */
static struct action *in_background(struct action *action)
{
	const struct list *background = &action->actor->background;

	if (!list_empty(background))
		return container_of(background->next, struct action, link);
	action_finish(action, false, "nothing-sent");
	return NULL;
}

static void start_pending(struct action *action)
{
	struct action *sent = in_background(action);
	bool has_finished;

	if (!sent)
		return;
	actor_catch_up(action->actor);
	has_finished = sent->result || link_wait_until_parked(&sent->exchange);
	action_finish(action, !has_finished, has_finished ? "finished" : "ok");
}

static void start_cancel(struct action *action)
{
	struct action *sent = in_background(action);

	if (sent && !sent->result)
		link_cancel(&sent->exchange);
	if (sent)
		action_finish(action, true, "ok");
}

/* A result that was written after the & is expected here, unless this step has its own. */
static void start_wait(struct action *action)
{
	struct action *sent = in_background(action);

	if (!sent)
		return;
	action_wait(sent);
	action_finish(action, sent->succeeded, "%s", sent->result);
	if (!action->step->expected) {
		action->step->expected = sent->step->expected;
		sent->step->expected = NULL;
	}
	list_remove(&sent->link);
	action_free(sent);
}

#define RANGE " PATH OFFSET LENGTH"
#define KIND " [exclusive|shared]"
#define RULES " [posix|windows]"
#define WAITING " [try|wait|timeout=DURATION]"

const struct verb verbs[] = {
	{ "open", "pO",
	  " PATH [access=rw] [share=rwd] [create=open-if] [oplock=none] [complete-if-oplocked] [delete-on-close]",
	  .start = start_open, .finish = finish_open },
	{ "close", "p", " PATH", .start = start_close },
	{ "read", "pnl", " PATH OFFSET LENGTH", .start = start_read, .finish = finish_read },
	{ "write", "pnt", " PATH OFFSET \"TEXT\"", .start = start_write },
	{ "write-back", "pnt", " PATH OFFSET \"TEXT\"", .start = start_write_back },
	{ "append", "pt", " PATH \"TEXT\"", .start = start_append },
	{ "truncate", "pn", " PATH SIZE", .start = start_truncate },
	{ "flush", "p", " PATH", .start = start_flush },
	{ "size", "p", " PATH", .start = start_size, .finish = finish_size },
	{ "rename", "pp", " OLD NEW", .start = start_rename },
	{ "delete", "p", " PATH", .start = start_delete },
	{ "mark-delete", "p", " PATH", .start = start_mark_delete },
	{ "unmark-delete", "p", " PATH", .start = start_unmark_delete },
	{ "mkdir", "p", " PATH", .start = start_mkdir },
	{ "link", "pp", " OLD NEW", .start = start_link },
	{ "logoff", "", "", .start = start_logoff },
	{ "break", "p", " PATH", .start = start_break },
	{ "revoked", "p", " PATH", .start = start_revoked },
	{ "quiet", "", "", .start = start_quiet },
	{ "ack", "p", " PATH", .start = start_ack },
	{ "ack-no2", "p", " PATH", .start = start_ack_no2 },
	{ "ack-close-pending", "p", " PATH", .start = start_ack_close_pending },
	{ "break-notify", "p", " PATH", .start = start_break_notify },
	{ "lock", "pnnKRW", RANGE KIND RULES WAITING, start_lock, .locks = LOCKS_RANGE },
	{ "unlock", "pnnR", RANGE RULES, start_unlock, .locks = LOCKS_RANGE },
	{ "lock-file", "pKW", " PATH" KIND WAITING, start_lock, .locks = LOCKS_FILE },
	{ "unlock-file", "p", " PATH", start_unlock, .locks = LOCKS_FILE },
	{ "lock-name", "sKW", " NAME" KIND WAITING, start_lock, .locks = LOCKS_NAME },
	{ "unlock-name", "s", " NAME", start_unlock, .locks = LOCKS_NAME },
	{ "set-log", "pnnKR", RANGE KIND RULES, start_set_log, .locks = LOCKS_RANGE },
	{ "set-log-file", "pK", " PATH" KIND, start_set_log, .locks = LOCKS_FILE },
	{ "set-log-name", "sK", " NAME" KIND, start_set_log, .locks = LOCKS_NAME },
	{ "set-log-sem", "s", " NAME", start_set_log, .locks = LOCKS_UNIT },
	{ "set-lock", "W", WAITING, start_set_lock, .finish = finish_set_lock },
	{ "set-release", "", "", start_set_release, .finish = finish_set_release },
	{ "set-clear", "", "", .start = start_set_clear },
	{ "sem-open", "sc", " NAME COUNT", start_sem_open, .finish = finish_sem_open },
	{ "sem-examine", "s", " NAME", start_sem_examine, .finish = finish_sem_examine },
	{ "sem-wait", "sW", " NAME [wait|try|timeout=DURATION]", start_lock, .locks = LOCKS_UNIT },
	{ "sem-signal", "s", " NAME", start_unlock, .locks = LOCKS_UNIT },
	{ "sem-close", "s", " NAME", .start = start_sem_close },
	{ "pending", "", "", .start = start_pending },
	{ "cancel", "", "", .start = start_cancel },
	{ "wait", "", "", .start = start_wait },
	{ 0 },
};

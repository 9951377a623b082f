/* Notices to holders, their answers, and what happens when there is none. */
#include "server/files/internal.h"
#include "util/log.h"

static void publish(struct grant *grant, const char *event, unsigned from, unsigned to,
		    const char *cause)
{
	struct events *events = grant->client->files->events;
	json_t *details;

	if (!events_wanted(events))
		return;
	details = describe_grant(grant);
	json_object_set_new(details, "from", json_string(rights_name(from)));
	json_object_set_new(details, "to", json_string(rights_name(to)));
	if (cause)
		json_object_set_new(details, "cause", json_string(cause));
	events_publish(events, event, details);
}

void breaks_notify(struct oplock_grant *core, const struct oplock_notice *what, const char *cause)
{
	struct grant *grant = grant_of(core);
	struct node *node = node_of(core->file);
	struct files *files = node->files;
	struct files_notice notice = { *what,
				       node->id,
				       { core->key.chosen[0], core->key.chosen[1] },
				       core->key.client & SHARED_KEY_SPACE ? core->key.client : 0,
				       0 };

	if (what->needs_answer && !list_linked(&node->timed))
		list_append(&node->shard->timed, &node->timed);
	if (what->needs_answer && !atomic_exchange(&files->sweep_is_due, true))
		loop_post(files->loop, &files->sweep_starter);
	if (what->kind == NOTICE_BREAK) {
		atomic_fetch_add(&files->breaks_sent, 1);
		publish(grant, "break", what->from, what->to, cause);
	} else if (what->kind == NOTICE_REVOKED) {
		atomic_fetch_add(&files->grants_revoked, 1);
		publish(grant, "revoke", what->from, what->to, cause);
	}
	grant->client->info.notify(&grant->client->info, &notice);
}

static void deal_with_late(struct oplock_grant *grant)
{
	if (holder_rules[grant->kind].has_lease)
		client_mark_overdue(grant_of(grant)->client,
				    grant->file->env->now_ms + UINT64_C(10) * SWEEP_PERIOD_MS);
	else if (enrollment_bar(grant_of(grant)->client))
		oplock_revoke(grant, "break-timeout");
}

/* A native holder's lease must have ended by then. A write-back that came later would be refused.
 */
static void hurry_for_local_open(struct node *node)
{
	uint64_t now_ms = node->shard->env.now_ms;

	list_each_safe(at, &node->core.breaking) {
		struct oplock_grant *grant = container_of(at, struct oplock_grant, link);
		bool has_lease = holder_rules[grant->kind].has_lease;

		if (now_ms + (has_lease ? node->files->config->session_lease_ms : 0) >=
		    node->yields_by_ms)
			deal_with_late(grant);
		if (has_lease && now_ms >= node->yields_by_ms) {
			oplock_revoke(grant, "break-timeout");
			grant_settle(grant);
		}
	}
}

/* One timer for all breaks, running only while there are any, costs a break next to nothing. */
static void sweep(evutil_socket_t fd, short what, void *argument)
{
	struct files *files = argument;
	bool any = false;

	atomic_store(&files->sweep_is_due, false);
	for (int i = 0; i < SHARD_COUNT; i++) {
		struct shard *shard = &files->shards[i];

		shard_lock(shard);
		list_each_safe(at, &shard->timed) {
			struct node *node = container_of(at, struct node, timed);

			any = true;
			oplock_each_overdue(&node->core, deal_with_late);
			if (node->yields_by_ms)
				hurry_for_local_open(node);
			node_review(node);
			if (!oplock_awaits_answers(&node->core))
				list_remove(at);
		}
		shard_unlock(shard);
	}
	if (any && !atomic_exchange(&files->sweep_is_due, true))
		timer_set_ms(files->sweep_timer, SWEEP_PERIOD_MS);
}

static void start_sweeping(struct task *task)
{
	timer_set_ms(container_of(task, struct files, sweep_starter)->sweep_timer, SWEEP_PERIOD_MS);
}

bool breaks_start_timer(struct files *files)
{
	files->sweep_starter.run = start_sweeping;
	files->sweep_timer = evtimer_new(loop_base(files->loop), sweep, files);
	return files->sweep_timer != NULL;
}

/* Locks the file's shard, and finds the grant under the call's key, if there is one. */
static struct oplock_grant *lock_own_grant(struct files_call *call, const struct file_id *file)
{
	struct shard *shard = shard_of(call->files, file);
	struct node *node;

	shard_lock(shard);
	node = node_find(shard, file);
	return node ? oplock_find(&node->core, &call->key) : NULL;
}

enum status files_acknowledge(struct files_call *call, const struct file_id *file,
			      uint64_t sequence, unsigned keep, bool close_pending)
{
	struct oplock_grant *grant = lock_own_grant(call, file);
	enum status st = grant ? oplock_check_acknowledgement(grant, sequence, keep) : ST_NO_BREAK;

	if (st == ST_OK) {
		publish(grant_of(grant), close_pending ? "ack-close-pending" : "ack", grant->held,
			keep, NULL);
		st = close_pending ? oplock_acknowledge_closing(grant, sequence)
				   : oplock_acknowledge(grant, sequence, keep);
		node_review(node_of(grant->file));
		grant_settle(grant);
	}
	shard_unlock(shard_of(call->files, file));
	return st;
}

void files_release(struct files_call *call, const struct file_id *file, uint64_t sequence)
{
	struct shard *shard = shard_of(call->files, file);
	struct oplock_grant *grant;
	struct node *node;

	shard_lock(shard);
	node = node_revive(call->files, file);
	grant = node ? oplock_find(&node->core, &call->key) : NULL;
	if (grant) {
		oplock_release(grant, sequence);
		node_review(node);
		grant_settle(grant);
	} else if (node) {
		node_free_if_unused(node);
	}
	shard_unlock(shard);
}

enum status files_report_size(struct files_call *call, const struct file_id *file,
			      const struct held_size *held)
{
	struct oplock_grant *grant = lock_own_grant(call, file);
	bool asked = grant && oplock_size_answered(grant);

	if (asked) /* W is also given to those who may only read */
		node_of(grant->file)->held =
			call->access.may_write ? *held : (struct held_size){ 0 };
	shard_unlock(shard_of(call->files, file));
	return asked ? ST_OK : ST_NO_BREAK;
}

enum status files_await_breaks(struct files_call *call, uint64_t handle)
{
	struct subject subject = { .intent.op = OP_AWAIT_BREAKS };
	struct files_target target = { .handle = handle };

	if (!handle)
		return ST_BAD_HANDLE;
	return subject_end(call, &subject, subject_begin(call, NEEDS_NOTHING, &target, &subject),
			   NULL);
}

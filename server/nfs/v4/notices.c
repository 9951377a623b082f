/* What files/ tells a client. It comes under that layer's locks, and is passed to the first loop.
 */
#include <stdlib.h>

#include "server/nfs/v4/state.h"

struct letter4 {
	struct task task;
	struct nfs4 *v4;
	uint64_t client;
	bool dismisses;
	struct files_notice notice;
};

static bool has_handle(const struct state4 *state, uint64_t handle)
{
	for (unsigned mode = 0; mode < OPEN_MODES; mode++)
		if (state->handles[mode] == handle)
			return true;
	return false;
}

/* One about an earlier delegation of the same file may come late. */
static bool is_about(const struct files_notice *notice, const struct state4 *state)
{
	if (notice->closed_handle)
		return has_handle(state, notice->closed_handle);
	return state->kind == STATE_DELEGATION && !state->is_revoked &&
	       state->file.export->tag == notice->key[0] &&
	       notice->what.sequence >= state->delegation.first_notice;
}

static void act_on(const struct files_notice *notice, struct state4 *state)
{
	if (notice->closed_handle || notice->what.kind == NOTICE_REVOKED) {
		state4_revoke(state);
		state->client->told_ms = 0;
	} else if (notice->what.kind == NOTICE_BREAK) {
		delegation_recall(state);
	} else {
		state->delegation.needs_size = true;
		callbacks_queue(state);
	}
}

static void deliver(struct task *task)
{
	struct letter4 *letter = container_of(task, struct letter4, task);
	struct state4 *state = NULL;
	struct client4 *client;

	pthread_mutex_lock(&letter->v4->lock);
	client = client4_find(letter->v4, letter->client);
	if (client && letter->dismisses)
		client4_end(client, "it was kicked");
	else if (client)
		while ((state = state4_on_file(client, &letter->notice.file, STATE_ANY, state)))
			if (is_about(&letter->notice, state))
				act_on(&letter->notice, state);
	atomic_fetch_sub(&letter->v4->notices_on_the_way, 1);
	pthread_mutex_unlock(&letter->v4->lock);
	free(letter);
}

static void post(const struct client_info *info, const struct files_notice *notice)
{
	struct letter4 *letter = calloc(1, sizeof(*letter));
	struct nfs4 *v4 = info->context;

	if (!letter) {
		atomic_store(&v4->has_lost_notice, true);
		return;
	}
	*letter = (struct letter4){
		.task.run = deliver, .v4 = v4, .client = info->door_id, .dismisses = !notice
	};
	if (notice)
		letter->notice = *notice;
	atomic_fetch_add(&v4->notices_on_the_way, 1);
	loop_post(info->loop, &letter->task);
}

void nfs4_notify(const struct client_info *info, const struct files_notice *notice)
{
	post(info, notice);
}

void nfs4_dismiss(const struct client_info *info)
{
	post(info, NULL);
}

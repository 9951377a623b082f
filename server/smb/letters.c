/* From any thread to a lane, by ids: what they name may have ended by the time a letter arrives. */
#include <stdlib.h>

#include "server/smb/state.h"

struct letter {
	struct task task;
	struct lane *lane;
	uint64_t id; /* of a key space, or of a session */
	union {
		struct files_notice notice;
		char user[USER_NAME_SIZE];
	};
};

/* A notice that is lost for want of memory is one that goes unanswered, and times out. */
static void post(const struct letter *written)
{
	struct letter *letter = malloc(sizeof(*letter));
	struct lane *lane = written->lane;
	bool must_ring;

	if (!letter)
		return;
	*letter = *written;
	pthread_mutex_lock(&lane->letters_lock);
	list_append(&lane->letters, &letter->task.link);
	must_ring = !lane->is_ringing;
	lane->is_ringing = true;
	pthread_mutex_unlock(&lane->letters_lock);
	if (must_ring)
		loop_post(lane->loop, &lane->bell);
}

void letters_deliver(struct lane *lane)
{
	struct list letters, *at;

	pthread_mutex_lock(&lane->letters_lock);
	list_take_all(&letters, &lane->letters);
	pthread_mutex_unlock(&lane->letters_lock);
	while ((at = list_pop(&letters))) {
		struct letter *letter = container_of(at, struct letter, task.link);

		letter->task.run(&letter->task);
	}
}

static void on_bell(struct task *task)
{
	struct lane *lane = container_of(task, struct lane, bell);

	pthread_mutex_lock(&lane->letters_lock);
	lane->is_ringing = false;
	pthread_mutex_unlock(&lane->letters_lock);
	letters_deliver(lane);
}

void letters_init(struct lane *lane)
{
	pthread_mutex_init(&lane->letters_lock, NULL);
	list_init(&lane->letters);
	lane->bell.run = on_bell;
}

static void deliver_notice(struct task *task)
{
	struct letter *letter = container_of(task, struct letter, task);

	holder_take_notice(letter->lane, letter->id, &letter->notice);
	free(letter);
}

void letters_post_notice(const struct client_info *client, const struct files_notice *notice)
{
	post(&(struct letter){ { .run = deliver_notice },
			       client->context,
			       notice->key_space ? notice->key_space : client->id,
			       { .notice = *notice } });
}

static struct session *addressee(const struct letter *letter)
{
	struct hash_link *found = hash_find(&letter->lane->sessions, hash_number(letter->id));

	return found ? container_of(found, struct session, by_id) : NULL;
}

static void deliver_dismissal(struct task *task)
{
	struct letter *letter = container_of(task, struct letter, task);
	struct session *session = addressee(letter);

	if (session)
		connection_end(session->connection, "by the administrator");
	free(letter);
}

void letters_post_dismissal(const struct client_info *client)
{
	post(&(struct letter){
		.task.run = deliver_dismissal, .lane = client->context, .id = client->door_id });
}

static void deliver_replacement(struct task *task)
{
	struct letter *letter = container_of(task, struct letter, task);
	struct session *session = addressee(letter);

	if (session && session->client && strcmp(session->info.caller.user, letter->user) == 0)
		smb_session_end(session);
	free(letter);
}

void letters_post_replacement(struct session *session, uint64_t previous_id)
{
	struct smb *smb = session->connection->lane->smb;
	struct letter letter = { .task.run = deliver_replacement, .id = previous_id };

	if (previous_id % (1 << LANE_BITS) >= smb->server->config->loops)
		return;
	letter.lane = &smb->lanes[previous_id % (1 << LANE_BITS)];
	memcpy(letter.user, session->info.caller.user, sizeof(letter.user));
	post(&letter);
}

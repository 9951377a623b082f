/* Keeping acknowledged writes until they are on the server's disk. */
#include <stdlib.h>

#include "client/cache/internal.h"

#define piece_at(at) container_of(at, struct piece, link)

bool session_keeps_unsynced(const struct tenure *session)
{
	return session->settings.reconnect == RECONNECT_ALL;
}

/* It keeps its entry in use, which counts too. */
static struct unsynced *unsynced_of(struct entry *entry)
{
	struct tenure *session = entry->session;
	struct unsynced *unsynced = entry->unsynced;

	if (unsynced || !(unsynced = malloc(sizeof(*unsynced))))
		return unsynced;
	*unsynced = (struct unsynced){ .entry = entry_use(entry),
				       .due_ms = clock_ms() + session->settings.commit_delay_ms };
	list_init(&unsynced->pieces);
	list_append(&session->unsynced, &unsynced->link);
	session->unsynced_memory += sizeof(*unsynced) + sizeof(*entry);
	keeper_wake_at(session, unsynced->due_ms);
	return entry->unsynced = unsynced;
}

static void free_if_empty(struct entry *entry)
{
	struct unsynced *unsynced = entry->unsynced;

	if (!unsynced || !list_empty(&unsynced->pieces))
		return;
	entry->session->unsynced_memory -= sizeof(*unsynced) + sizeof(*entry);
	list_remove(&unsynced->link);
	free(unsynced);
	entry->unsynced = NULL;
	entry_put(entry);
}

static void piece_free(struct tenure *session, struct piece *piece)
{
	session->unsynced_memory -= piece->memory;
	list_remove(&piece->link);
	free(piece->data);
	free(piece);
}

/* Without a version, another's change may follow with the same time. */
static int64_t true_at(const tn_attr *attr)
{
	return timespec_ns(time_from_wire(attr->changed)) - !attr->file_version;
}

static struct piece *piece_new(const struct entry *entry, const struct call *call, char *data)
{
	unsigned count = exchange_steps_done(&call->exchange);
	size_t size = sizeof(struct piece) + count * sizeof(tn_extent);
	struct piece *piece = malloc(size);

	if (!piece)
		return NULL;
	*piece = (struct piece){
		.data = data,
		.memory = size + call->exchange.data_size,
		.answered_at = ++entry->session->clock,
		.cover = entry->claimed && entry->claimed_at < call->began ? entry->claimed_at : 0,
		.end = UINT64_MAX,
		.true_at = true_at(&CALL_RESULT(call, count - 1, written).attr),
		.count = count,
	};
	for (unsigned i = 0; i < count; i++)
		piece->extents[i] =
			(tn_extent){ CALL_RESULT(call, i, written).offset,
				     call->exchange.steps[i].args.tn_args_u.write.length };
	return piece;
}

/* A batch is given room for the most that it could take. */
static char *fit(char *data, size_t size)
{
	char *smaller = realloc(data, MAX(size, 1));

	return smaller ? smaller : data;
}

void unsynced_keep(struct entry *entry, const struct call *call, char *data)
{
	struct tenure *session = entry->session;
	struct piece *piece = NULL;

	if (entry->is_removed || call->exchange.data_size == 0) {
		free(data);
		return;
	}
	if (data && session_keeps_unsynced(session) && unsynced_of(entry)) {
		data = fit(data, call->exchange.data_size);
		piece = piece_new(entry, call, data);
	}
	if (!piece) { /* older ones must not be sent again over these */
		free(data);
		unsynced_drop(entry, UINT64_MAX);
		entry_note_unkept(entry);
		return;
	}
	list_append(&entry->unsynced->pieces, &piece->link);
	session->unsynced_memory += piece->memory;
	commit_keep_house(session);
}

void unsynced_cut(struct entry *entry, uint64_t size)
{
	if (size == 0)
		unsynced_drop(entry, UINT64_MAX);
	if (entry->unsynced)
		list_each(at, &entry->unsynced->pieces)
			piece_at(at)->end = MIN(piece_at(at)->end, size);
}

void unsynced_drop(struct entry *entry, uint64_t before)
{
	struct tenure *session = entry->session;
	struct unsynced *unsynced = entry->unsynced;

	if (!unsynced || unsynced->is_being_resent)
		return;
	list_each_safe(at, &unsynced->pieces) {
		if (piece_at(at)->answered_at >= before)
			break;
		piece_free(session, piece_at(at));
	}
	unsynced->due_ms = clock_ms() + session->settings.commit_delay_ms;
	list_move_to_end(&session->unsynced, &unsynced->link);
	free_if_empty(entry);
	session_announce(session);
}

void unsynced_rescue(struct entry *entry, enum status why)
{
	struct tenure *session = entry->session;
	struct problem outcome;
	char path[PATH_MAX];
	struct list pieces;

	if (!entry->unsynced || entry->unsynced->is_being_resent)
		return;
	entry_path(entry, path);
	list_take_all(&pieces, &entry->unsynced->pieces);
	free_if_empty(entry);
	session_unlock(session);
	rescue_pieces(session, &pieces, path, why, &outcome);
	session_lock(session);
	list_each_safe(at, &pieces)
		piece_free(session, piece_at(at));
	session->has_unwritten = true;
	session->counters[COUNT_FAILED_WRITES]++;
	failure_publish(session, &outcome);
	failure_note(entry, why == ST_NO_SPACE || why == ST_QUOTA ? why : ST_IO, outcome.text);
	session_announce(session);
}

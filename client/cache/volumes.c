/* Free space on the server, so that no write is held that is unlikely to fit. */
#include "client/cache/internal.h"

#define LARGEST_MARGIN (64 * MIB)

enum {
	FRESH_MS = 1000
};

/* The one for its file system, or else the one that was asked about longest ago. */
static struct volume *volume_for(const struct entry *entry)
{
	struct volume *volumes = entry->session->volumes, *oldest = volumes;

	for (size_t i = 0; i < ARRAY_SIZE(entry->session->volumes); i++) {
		if (volumes[i].asked_ms && volumes[i].filesystem == entry->id.filesystem)
			return &volumes[i];
		if (volumes[i].asked_ms < oldest->asked_ms)
			oldest = &volumes[i];
	}
	return oldest;
}

static bool is_for(const struct volume *volume, const struct entry *entry)
{
	return volume->asked_ms && volume->filesystem == entry->id.filesystem;
}

void volume_ask(struct entry *entry, struct call *call, tn_target target)
{
	const struct volume *volume = volume_for(entry);

	if (!is_for(volume, entry) || clock_ms() >= volume->asked_ms + FRESH_MS ||
	    volume_is_nearly_full(entry, 0))
		exchange_add(&call->exchange, TN_SPACE, target);
}

void volume_adopt(struct entry *entry, const struct call *call)
{
	unsigned last = call->exchange.step_count - 1;
	const tn_space *space;

	if (!call_did(call, last) || call->exchange.steps[last].args.op != TN_SPACE)
		return;
	space = &CALL_RESULT(call, last, space);
	*volume_for(entry) = (struct volume){ entry->id.filesystem, space->available_bytes,
					      space->total_bytes, clock_ms() };
}

static void ask_alone(struct tenure *session, struct entry *entry)
{
	struct call call = { .blocks_nothing = true };

	exchange_add(&call.exchange, TN_SPACE, entry_target(entry));
	call_run(&call, session);
	volume_adopt(entry, &call);
	exchange_clear(&call.exchange);
}

void volume_refresh(struct entry *entry)
{
	struct volume *volume = volume_for(entry);

	if (!is_for(volume, entry) || clock_ms() < volume->asked_ms + FRESH_MS)
		return;
	volume->asked_ms = clock_ms();
	job_start(entry->session, CREW_AHEAD, ask_alone, entry);
}

void volume_use(const struct entry *entry, uint64_t bytes)
{
	struct volume *volume = volume_for(entry);

	if (is_for(volume, entry))
		volume->available -= MIN(volume->available, bytes);
}

bool volume_is_nearly_full(const struct entry *entry, size_t more)
{
	const struct volume *volume = volume_for(entry);

	return is_for(volume, entry) && volume->total > 0 &&
	       volume->available < entry->session->counters[COUNT_DIRTY_BYTES] + more +
					   MIN(volume->total / 20, LARGEST_MARGIN);
}

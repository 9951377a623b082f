/*
 * Taking grants, and knowing what they cover. Replies and notices may overtake each other, so
 * reports are ordered by the server's sequence, and calls by the session's clock.
 */
#include "client/cache/internal.h"

enum {
	CALM_AFTER_REFUSAL_MS = 200
};

static bool lease_holds(const struct tenure *session)
{
	return link_lease_left_ms(session->link, session->term) > 0;
}

bool entry_may(const struct entry *entry, unsigned rights)
{
	return (entry->rights & rights) == rights && !entry->session->is_leaving &&
	       lease_holds(entry->session);
}

bool entry_is_known(const struct entry *entry)
{
	return entry_may(entry, TN_CACHE_READ) || entry_is_trusted(entry);
}

bool entry_is_true(const struct entry *entry)
{
	return ((entry->rights || entry->is_fading) && lease_holds(entry->session)) ||
	       entry_is_trusted(entry);
}

bool call_is_current(const struct call *call, const struct entry *entry)
{
	return call->began > MAX(entry->granted_at, entry->changed_at) && entry_is_true(entry);
}

unsigned entry_rights_to_ask(const struct entry *entry)
{
	bool is_kept = session_remembers(entry->session) ||
		       (entry->open_files && entry->session->settings.cache_level != CACHE_OFF);

	return is_kept && !entry_is_answering(entry) && clock_ms() >= entry->calm_ms ? TN_CACHE_READ
										     : 0;
}

void grant_lose(struct entry *entry)
{
	entry->rights = 0;
	entry->is_fading = entry->has_attr = false;
	entry->trusted_until_ms = 0;
	list_remove(&entry->in_trusted);
	handles_drop_virtual(entry);
	if (!entry->held && (!entry->attr.file_version || !session_remembers(entry->session)))
		blocks_invalidate(entry);
	view_doubt(entry);
	if (entry->held)
		entry_flush_soon(entry);
}

void grants_lose_all(struct tenure *session)
{
	session->has_grants = false;
	entries_each(session, grant_lose);
}

void grant_claim(struct entry *entry, unsigned rights)
{
	if (!entry->claimed != !rights)
		entry->claimed_at = ++entry->session->clock;
	entry->claimed = rights;
}

static bool has_version(const struct entry *entry, const tn_attr *attr)
{
	return attr->file_version && attr->file_version == entry->attr.file_version;
}

/* The change time of held writes stays the one that programs saw, or tar would complain. */
static void take_attr(struct entry *entry, const tn_attr *attr)
{
	tn_time changed = has_version(entry, attr) ? entry->attr.changed : attr->changed;

	entry->attr = *attr;
	entry->attr.changed = changed;
}

/* For an entry that is not true: its blocks stay only if the file has not changed. */
static void revalidate(struct entry *entry, const tn_attr *attr)
{
	if (!has_version(entry, attr)) {
		blocks_invalidate(entry);
		unbacked_drop_pages(entry);
	}
	take_attr(entry, attr);
}

/* Under trust that is no surprise; under a grant, it was a program on the server. */
static void catch_up(struct entry *entry, const struct call *call, const tn_attr *attr)
{
	if (entry->held || entry->is_changing || !call_is_current(call, entry))
		return;
	if (entry->attr.file_version && !has_version(entry, attr)) {
		blocks_invalidate(entry);
		view_doubt(entry);
		entry->changed_at = call->began - 1;
		entry->claimed_at = ++entry->session->clock;
	}
	take_attr(entry, attr);
	entry->has_attr = true;
}

static bool begin_knowing(struct entry *entry, const struct call *call, const tn_attr *attr)
{
	revalidate(entry, attr);
	entry->granted_at = ++entry->session->clock;
	entry->granted_ms = clock_ms();
	entry->has_attr = call->began > MAX(entry->changed_at, entry->blind_until);
	if (!entry->has_attr)
		entry->attr.file_version = 0;
	return entry->has_attr;
}

static bool is_in_force(struct entry *entry, const struct call *call,
			const struct grant_report *report)
{
	struct tenure *session = entry->session;

	if (!(report->rights & TN_CACHE_READ) || (report->flags & TN_GRANT_IS_BREAKING) ||
	    call->began < MAX(entry->blind_until, session->blind_until) ||
	    report->sequence <= entry->broken_sequence || entry_is_answering(entry) ||
	    link_lease_left_ms(session->link, report->term) == 0)
		return false;
	if (report->term != session->term && session->has_grants)
		grants_lose_all(session);
	session->term = report->term;
	return entry->rights || !entry->held;
}

/* With no break between two reports, the later one takes nothing away. */
static void add_rights(struct entry *entry, const struct call *call,
		       const struct grant_report *report)
{
	if ((report->rights & TN_CACHE_WRITE) && !entry->held)
		entry->write_sequence = report->sequence;
	entry->rights |= report->rights & (entry->held ? TN_READ_HANDLE : TN_BATCH);
	grant_claim(entry, entry->claimed | entry->rights);
	if (report->sequence >= entry->sequence) {
		entry->sequence = report->sequence;
		entry->has_locks = report->flags & TN_HAS_LOCKS;
	}
	if (report->rights & TN_CACHE_WRITE)
		entry->is_unleased = report->flags & TN_UNLEASED;
	if ((report->rights & TN_CACHE_HANDLE) && call->began > entry->changed_at)
		entry->may_not_open = false;
	entry->heard_at = ++entry->session->clock;
	entry->session->has_grants = true;
}

static bool go_without(struct entry *entry, const struct call *call, const tn_attr *attr)
{
	if (entry->rights || entry->is_fading)
		catch_up(entry, call, attr);
	if (entry->held || entry->rights || entry->is_fading ||
	    call->began < entry->session->blind_until)
		return call_is_current(call, entry);
	if (entry_is_trusted(entry) && has_version(entry, attr))
		return call_is_current(call, entry);
	if (list_linked(&entry->in_trusted))
		grant_lose(entry);
	if (entry->session->settings.consistency != CONSISTENCY_TTL ||
	    !session_remembers(entry->session)) {
		revalidate(entry, attr);
		return false;
	}
	if (!begin_knowing(entry, call, attr))
		return false;
	trust_begin(entry);
	return true;
}

bool grant_adopt(struct entry *entry, const struct call *call, struct grant_report report)
{
	bool is_new;

	if (report.rights || (report.flags & TN_UNBACKED))
		entry->is_unbacked = report.flags & TN_UNBACKED;
	if ((report.flags & TN_UNBACKED) &&
	    (entry->is_fading || (entry->rights && report.sequence >= entry->sequence)))
		grant_lose(entry); /* no local program is waiting for the answer */
	if (!is_in_force(entry, call, &report))
		return go_without(entry, call, report.attr);
	is_new = !entry->rights;
	unbacked_drop_pages(entry);
	if (list_linked(&entry->in_trusted))
		grant_lose(entry);
	add_rights(entry, call, &report);
	if (is_new)
		return begin_knowing(entry, call, report.attr);
	catch_up(entry, call, report.attr);
	return call->began > entry->changed_at;
}

bool grant_adopt_step(struct entry *entry, const struct call *call, unsigned step, const char *data)
{
	const tn_acquired *acquired = &CALL_RESULT(call, step, acquired);
	const tn_step *asked = &call->exchange.steps[step];
	/* W goes with the last close, unannounced: only a call through a handle can vouch for it.
	 */
	bool is_covered = grant_adopt(
		entry, call,
		(struct grant_report){
			acquired->rights & (asked->args.tn_args_u.acquire.rights | TN_READ_HANDLE),
			acquired->flags, acquired->sequence, acquired->term, &acquired->attr });

	entry->session->counters[COUNT_BYTES_FETCHED] += acquired->length;
	if (is_covered && (acquired->flags & TN_HAS_CONTENTS) && entry->has_attr && !entry->held &&
	    acquired->length == entry->attr.size) {
		blocks_fill(entry, (tn_extent){ 0, acquired->length }, data, acquired->length,
			    disk_shelf_for(entry));
		memory_trim(entry->session);
	}
	return is_covered;
}

enum status grant_ask(struct entry *entry, tn_target target, tn_acquire asked, tn_attr *attr)
{
	struct call call = { .subjects = { entry } };
	enum status st;

	CALL_STEP(&call, TN_ACQUIRE, target, acquire) = asked;
	st = call_run(&call, entry->session);
	if (st == ST_NOT_FOUND)
		st = ST_STALE;
	if (st == ST_OK && !wire_id_equal(&CALL_RESULT(&call, 0, acquired).attr.id, &entry->id))
		st = ST_PROTOCOL;
	if (st != ST_OK)
		return call_end(&call, st);
	grant_adopt_step(entry, &call, 0, call.exchange.reply_data);
	if (asked.rights && !entry->rights)
		entry->calm_ms = MAX(entry->calm_ms, clock_ms() + CALM_AFTER_REFUSAL_MS);
	if (attr)
		*attr = CALL_RESULT(&call, 0, acquired).attr;
	return call_end(&call, st);
}

/* A change under the session's own key breaks nothing of its own, so the cache follows it here. */
void entry_follow_change(struct entry *entry, const struct call *call, const tn_attr *after)
{
	bool is_exact = after && !entry->held && !list_linked(&entry->in_trusted) &&
			call_is_current(call, entry);

	entry->changed_at = ++entry->session->clock;
	if (is_exact) {
		entry->attr = *after;
		entry->has_attr = true;
		return;
	}
	entry->attr.file_version = 0;
	if (!entry->held)
		entry->has_attr = false;
	else if (after)
		entry->attr.links = after->links;
	if (list_linked(&entry->in_trusted))
		grant_lose(entry);
}

enum tenure_oplock tenure_oplock(struct tenure_file *file)
{
	struct entry *entry = file->entry;
	enum tenure_oplock level = TENURE_OPLOCK_NONE;

	session_lock(entry->session);
	if (entry_may(entry, TN_BATCH))
		level = TENURE_OPLOCK_BATCH;
	else if (entry_may(entry, TN_LEVEL1))
		level = TENURE_OPLOCK_LEVEL1;
	else if (entry_may(entry, TN_LEVEL2))
		level = TENURE_OPLOCK_LEVEL2;
	session_unlock(entry->session);
	return level;
}

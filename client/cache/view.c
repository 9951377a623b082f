/* What the view has been promised, and taking it back. */
#include <unistd.h>

#include "client/cache/internal.h"

enum {
	/*
	 * A reply may take this long to reach the kernel's caches. No lock orders a second lookup
	 * of a name with a notice, so its reply could undo one that only marks the name as expired.
	 */
	SETTLING_MS = 100,
	MOST_TRIES = 500, /* a millisecond apart, while a new inode is on its way there */
	MOST_ROUNDS = 8
};

static uint64_t promise_ms(const struct entry *entry)
{
	struct tenure *session = entry->session;

	if (!session->view || !entry_is_known(entry))
		return 0;
	if (entry->rights)
		return link_lease_left_ms(session->link, session->term);
	return entry->trusted_until_ms - MIN(clock_ms(), entry->trusted_until_ms);
}

void view_show(struct entry *entry, const tn_attr *attr, struct sight *sight)
{
	*sight = (struct sight){ entry, *attr, 0, 0 };
	if (!entry_has_true_attr(entry))
		return;
	sight->attr = entry_attr(entry);
	sight->attr_ms = promise_ms(entry);
	entry->shown.attributes |= sight->attr_ms > 0;
}

uint64_t view_show_name(struct entry *directory, struct name *name)
{
	uint64_t ms = name ? promise_ms(directory) : 0;

	if (ms)
		name->shown_ms = clock_ms();
	return ms;
}

void view_show_found(struct entry *directory, const char *text, struct entry *entry,
		     const tn_attr *attr, struct sight *sight)
{
	struct name *name = names_find(directory, text);

	view_show(entry, attr, sight);
	if (name && name->type && wire_id_equal(&name->id, &entry->id))
		sight->name_ms = view_show_name(directory, name);
	if (entry->holds++ == 0)
		entry_use(entry);
}

static bool has_stale(const struct entry *entry)
{
	return entry->stale.attributes || entry->stale.data.end ||
	       (entry->directory && !list_empty(&entry->directory->stale));
}

static void drop_attributes(const struct view *view, struct entry *entry)
{
	struct tenure *session = entry->session;
	bool is_done = false;

	for (int tries = 0; !is_done && entry->holds && tries < MOST_TRIES; tries++) {
		session_unlock(session);
		is_done = view->drop_attributes(view->context, entry);
		if (!is_done)
			usleep(1000);
		session_lock(session);
	}
}

/* Dropping a name wholly costs the file's pages, and upsets whoever is in it. */
static void drop_names(const struct view *view, struct entry *directory, struct list *unsettled)
{
	struct tenure *session = directory->session;
	struct list *at;

	while (directory->directory && (at = list_pop(&directory->directory->stale))) {
		struct name *name = container_of(at, struct name, link);
		const struct entry *entry = name->type ? entry_find(session, &name->id) : NULL;
		bool is_settled = !name->type || clock_ms() - name->shown_ms >= SETTLING_MS;
		bool is_in_use = S_ISDIR(name->type) || (entry && entry->open_files);

		session_unlock(session);
		view->drop_name(view->context, directory, name->text, !is_settled && !is_in_use);
		session_lock(session);
		if (!is_settled && is_in_use)
			list_append(unsettled, at);
		else
			name_put(session, name);
	}
}

static void drop_again(const struct view *view, struct entry *directory, struct list *names)
{
	struct tenure *session = directory->session;
	struct list *at;

	if (list_empty(names))
		return;
	session_unlock(session);
	usleep(SETTLING_MS * 1000);
	list_each(each, names)
		view->drop_name(view->context, directory,
				container_of(each, struct name, link)->text, false);
	session_lock(session);
	while ((at = list_pop(names)))
		name_put(session, container_of(at, struct name, link));
}

static void drop_data(const struct view *view, struct entry *entry, struct range range)
{
	struct tenure *session = entry->session;
	struct ranges parts = { 0 };

	view_unlocked_parts(entry, range, &parts);
	entry->withdrawing = range;
	entry->has_dropped_pages = true;
	entry->round_began_at = ++session->clock;
	session_unlock(session);
	for (size_t i = 0; i < parts.count; i++)
		view->drop_data(view->context, entry, parts.at[i]);
	if (!parts.room)
		view->drop_data(view->context, entry, range);
	session_lock(session);
	entry->withdrawing = (struct range){ 0 };
	ranges_clear(&parts);
}

/* A read that had to be answered during one round, so that it could end, needs another. */
static void withdraw(struct tenure *session, struct entry *entry)
{
	const struct view *view = session->view;
	struct list unsettled;

	list_init(&unsettled);
	session->view_users++;
	for (int round = 0; view && has_stale(entry); round++) {
		struct showing stale = entry->stale;

		entry->stale = (struct showing){ 0 };
		if (stale.attributes)
			drop_attributes(view, entry);
		drop_names(view, entry, &unsettled);
		if (stale.data.end)
			drop_data(view, entry, stale.data);
		if (round == MOST_ROUNDS && entry_is_answering(entry)) {
			entry->answers_early = true;
			answer_advance(entry);
		}
	}
	entry->is_withdrawing = false;
	session->withdrawals--;
	if (entry->is_unbacked)
		session_announce(session);
	answer_advance(entry);
	drop_again(view, entry, &unsettled);
	session->view_users--;
}

/* If the job cannot start, the keeper comes back for the answer that waits for it. */
void view_withdraw(struct entry *entry)
{
	struct tenure *session = entry->session;

	if (!session->view || entry->is_withdrawing || !has_stale(entry))
		return;
	entry->is_withdrawing = job_start(session, CREW_VIEW, withdraw, entry);
	session->withdrawals += entry->is_withdrawing;
}

void view_hurry_attributes(struct entry *entry)
{
	struct tenure *session = entry->session;
	const struct view *view = session->view;

	if (!view || !entry->is_withdrawing || !entry->holds)
		return;
	session->view_users++;
	session_unlock(session);
	view->drop_attributes(view->context, entry);
	session_lock(session);
	session->view_users--;
}

void view_doubt(struct entry *entry)
{
	entry->stale.attributes |= entry->shown.attributes;
	range_widen(&entry->stale.data, entry->shown.data);
	entry->shown = (struct showing){ 0 };
	names_drop(entry);
	view_withdraw(entry);
}

void cache_set_view(struct tenure *session, const struct view *view)
{
	session_lock(session);
	session->view = view;
	while (!view && session->view_users > 0)
		session_wait_ms(session, &session->progress, SETTLING_MS);
	session_unlock(session);
}

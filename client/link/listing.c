#include "client/link/listing.h"

#define PAGE_ROOM (256 * KIB)

static enum status stat_target(struct link *link, tn_target target, tn_attr *attr)
{
	struct exchange exchange = { 0 };
	enum status st;

	exchange_add(&exchange, TN_STAT, target);
	st = link_run(&exchange, link);
	if (st == ST_OK)
		*attr = RESULT(&exchange, 0, attr);
	exchange_clear(&exchange);
	return st;
}

enum status link_stat(struct link *link, const char *path, bool follow, tn_attr *attr)
{
	return stat_target(link, by_path(path, follow), attr);
}

/* Pages are asked for by the directory's id, so that all of them come from the same one. */
enum status link_list(struct link *link, const char *path, const char *pattern,
		      bool (*visit)(void *context, const tn_entry *entry), void *context)
{
	tn_list list = { .pattern = (char *)(pattern ? pattern : ""), .room = PAGE_ROOM };
	struct exchange exchange = { 0 };
	bool more = true;
	tn_attr directory;
	enum status st = link_stat(link, path, true, &directory);

	while (st == ST_OK && more) {
		const tn_page *page;

		STEP(&exchange, TN_LIST, by_id(&directory.id), list) = list;
		st = link_run(&exchange, link);
		page = st == ST_OK ? &RESULT(&exchange, 0, page) : &(tn_page){ 0 };
		for (u_int i = 0; more && i < page->entries.entries_len; i++) {
			tn_entry entry = page->entries.entries_val[i];
			tn_id id = entry.attr.id;

			/* If that fails the file has gone, and it is listed as it was. */
			if (entry.size_may_lag)
				stat_target(link, by_id(&id), &entry.attr);
			more = visit(context, &entry);
		}
		list.cookie = page->cookie;
		more &= !page->finished;
		exchange_clear(&exchange);
	}
	return st;
}

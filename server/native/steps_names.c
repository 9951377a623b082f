/* Steps on directories and the names in them. */
#include <stdlib.h>
#include <string.h>

#include "server/native/steps.h"

struct filling {
	tn_page *page;
	size_t room;
	bool refused;
};

static bool add_entry(void *context, const struct dir_entry *entry, bool size_may_lag)
{
	struct filling *filling = context;
	size_t size = TN_ENTRY_SIZE + RNDUP(strlen(entry->name));
	tn_page *page = filling->page;
	char *name = size <= filling->room ? strdup(entry->name) : NULL;

	filling->refused = !name;
	if (!name)
		return false;
	filling->room -= size;
	page->entries.entries_val[page->entries.entries_len++] = (tn_entry){
		.name = name, .size_may_lag = size_may_lag, .attr = attr_to_wire(&entry->attr)
	};
	return true;
}

static void add_grant(void *context, const struct grant_report *grant)
{
	const tn_page *page = ((struct filling *)context)->page;
	tn_entry *entry = &page->entries.entries_val[page->entries.entries_len - 1];

	entry->size_may_lag = false;
	entry->rights = grant->rights;
	entry->sequence = grant->sequence;
}

enum status do_list(struct step *step)
{
	const tn_list *list = ARGS(step, list);
	tn_page *page = RESULT(step, page);
	struct filling filling = { page, list->room, false };
	struct files_listing listing = { .pattern = *list->pattern ? list->pattern : NULL,
					 .cookie = list->cookie,
					 .take = add_entry,
					 .context = &filling,
					 .granted = list->with_grants ? add_grant : NULL };
	enum status st;

	page->entries.entries_val = malloc((list->room / TN_ENTRY_SIZE + 1) * sizeof(tn_entry));
	if (!page->entries.entries_val)
		return ST_NO_MEMORY;
	st = files_list(step->call, step->target, &listing);
	page->cookie = listing.cookie;
	page->finished = listing.finished;
	page->term = listing.term;
	return st == ST_OK && filling.refused && page->entries.entries_len == 0 ? ST_RANGE : st;
}

enum status do_watch(struct step *step)
{
	const tn_watch *watch = ARGS(step, watch);
	const struct watch_args args = {
		.filter = ~(unsigned)(WATCH_STREAM_NAME | WATCH_STREAM_SIZE | WATCH_STREAM_WRITE),
		.recursive = watch->recursive,
		.most_bytes = watch->room,
		.at_once = !watch->waits,
	};
	struct changes got;
	enum status st = files_watch(step->call, step->target->handle, &args, &got);
	size_t size;

	if (st != ST_OK)
		return st;
	size = got.size <= watch->room ? got.size : 0;
	if (size)
		memcpy(room_for_data(step), got.list, size);
	free(got.list);
	step->request->data_out_size += size;
	*RESULT(step, changes) = (tn_changes){ (u_int)size, got.overflowed || size != got.size };
	return ST_OK;
}

enum status do_mkdir(struct step *step)
{
	return with_attr(
		step, files_mkdir(step->call, &step->target->name, *ARGS(step, mode), &step->attr));
}

enum status do_mknod(struct step *step)
{
	return with_attr(
		step, files_mknod(step->call, &step->target->name, *ARGS(step, mode), &step->attr));
}

enum status do_symlink(struct step *step)
{
	return with_attr(step, files_symlink(step->call, &step->target->name,
					     *ARGS(step, link_text), &step->attr));
}

enum status do_readlink(struct step *step)
{
	char text[PATH_MAX];
	enum status st = files_readlink(step->call, step->target, text);

	if (st != ST_OK)
		return st;
	*RESULT(step, link_text) = strdup(text);
	return *RESULT(step, link_text) ? ST_OK : ST_NO_MEMORY;
}

enum status do_link(struct step *step)
{
	struct target name;

	name_from_wire(ARGS(step, new_name), &name);
	return files_link(step->call, step->target, &name.is.name);
}

enum status do_remove(struct step *step)
{
	tn_kind kind = *ARGS(step, kind);

	if ((unsigned)kind > TN_DIRECTORY)
		return ST_INVALID;
	return with_attr(step, files_remove(step->call, &step->target->name, (enum file_kind)kind,
					    &step->attr));
}

enum status do_rename(struct step *step)
{
	const tn_rename *rename = ARGS(step, rename);
	tn_renamed *renamed = RESULT(step, renamed);
	struct rename_result got;
	struct target to;
	enum status st;

	renamed->replaced = malloc(sizeof(*renamed->replaced));
	if (!renamed->replaced)
		return ST_NO_MEMORY;
	name_from_wire(&rename->to, &to);
	st = files_rename(step->call, step->target, &to.is.name, rename->replace, &got);
	if (st != ST_OK)
		return st;
	renamed->moved = attr_to_wire(&got.moved);
	if (got.has_replaced) {
		*renamed->replaced = attr_to_wire(&got.replaced);
	} else {
		free(renamed->replaced);
		renamed->replaced = NULL;
	}
	return ST_OK;
}

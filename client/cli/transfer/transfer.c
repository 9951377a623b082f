/* The walk over a tree, and the order of work on each file. */
#include "client/cli/transfer/transfer.h"

#include <inttypes.h>
#include <stdlib.h>
#include <string.h>
#include <sys/random.h>
#include <sys/stat.h>

#include "util/clock.h"
#include "util/hash.h"
#include "util/path.h"

#define LARGEST_COPY_WITHIN (64 * MIB)

void transfer_start(struct transfer *transfer)
{
	pipeline_init(&transfer->pipeline);
	list_init(&transfer->grown);
	progress_start(&transfer->progress);
	transfer->leftovers = must(json_object());
}

void transfer_start_again(struct transfer *transfer)
{
	const char *path;
	json_t *value;

	json_object_foreach(transfer->leftovers, path, value) {
		struct exchange exchange = { 0 };

		STEP(&exchange, TN_REMOVE, by_path(path, false), kind) = TN_FILE;
		cli_run(&exchange, transfer->to.link);
	}
	transfer->is_cut_off = false;
	transfer->failures = 0;
	transfer->progress.files = transfer->progress.bytes = 0;
}

void transfer_end(struct transfer *transfer)
{
	json_decref(transfer->leftovers);
}

void transfer_report(struct transfer *transfer, const struct side *side, const char *path,
		     const char *text)
{
	progress_clear(&transfer->progress);
	if (!transfer->is_cut_off)
		log_error("%s%s%s: %s", side->share ? side->share : "",
			  side->share && *path ? "/" : "", path, text);
	transfer->failures++;
}

bool item_check(struct item *item, const struct side *side, enum status st)
{
	struct transfer *transfer = item->transfer;

	if (st == ST_OK)
		return true;
	if (!item->failed)
		transfer_report(transfer, side, side == &transfer->from ? item->from : item->to,
				status_text(st));
	item->failed = true;
	/* Every later file would fail in the same way. */
	transfer->is_cut_off |= st == ST_DISCONNECTED || st == ST_UNCERTAIN || st == ST_PROTOCOL ||
				st == ST_READ_ONLY;
	return false;
}

/* Takes both paths. */
static struct item *item_new(struct transfer *transfer, struct item *parent, char *from, char *to,
			     const tn_attr *attr)
{
	struct item *item = must(malloc(sizeof(*item)));

	*item = (struct item){
		.transfer = transfer,
		.parent = parent ? item_get(parent) : NULL,
		.references = 1,
		.from = must(from),
		.to = must(to),
		.attr = *attr,
		.end = UINT64_MAX,
	};
	return item;
}

uint64_t source_checksum(const tn_attr *attr)
{
	const uint64_t facts[] = { attr->id.inode, attr->id.generation, attr->size,
				   (uint64_t)attr->modified.seconds, attr->modified.nanoseconds };

	return hash_bytes(facts, sizeof(facts));
}

struct item *item_get(struct item *item)
{
	item->references++;
	return item;
}

void item_put(struct item *item)
{
	while (item) {
		struct item *parent = item->parent;

		if (item->references == 1 && item->is_made) {
			item->is_made = false;
			item->transfer->to.sink->finish_directory(item);
		}
		if (--item->references > 0)
			return;
		item->transfer->progress.files += !item->failed && !S_ISDIR(item->attr.mode);
		item->transfer->checksum += source_checksum(&item->attr);
		if (item->failed && item->temporary && item->transfer->is_cut_off &&
		    item->transfer->to.link)
			json_object_set_new_nocheck(item->transfer->leftovers, item->temporary,
						    json_true());
		free(item->from);
		free(item->to);
		free(item->temporary);
		free(item);
		item = parent;
	}
}

const char *item_name_temporary(struct item *item)
{
	static uint64_t next;
	char name[48];

	if (!next && getrandom(&next, sizeof(next), 0) != sizeof(next))
		next = clock_ms();
	snprintf(name, sizeof(name), ".tenure-part-%016" PRIx64, next++);
	free(item->temporary);
	item->temporary = must(path_beside(item->to, name));
	return item->temporary;
}

static void count_bytes(struct item *item, uint64_t bytes)
{
	progress_add(&item->transfer->progress, bytes, item->parent ? 0 : item->attr.size);
}

void item_take_whole(struct item *item, struct piece piece, uint64_t expected_size)
{
	if (piece.size > expected_size) {
		free(piece.owner);
		list_append(&item->transfer->grown, &item_get(item)->link);
		return;
	}
	count_bytes(item, piece.size);
	item->transfer->to.sink->write_whole(item, piece);
}

void item_take_piece(struct item *item, struct piece piece, size_t asked)
{
	bool is_wanted = piece.size > 0 && piece.offset < item->end && !item->failed;

	if (piece.size < asked)
		item->end = MIN(item->end, piece.offset + piece.size);
	if (!is_wanted) {
		free(piece.owner);
		return;
	}
	count_bytes(item, piece.size);
	item->transfer->to.sink->write(item, piece);
}

static void copy_extent(struct item *item, tn_extent extent)
{
	struct transfer *transfer = item->transfer;
	bool is_within = transfer->from.link && transfer->from.link == transfer->to.link;
	uint64_t end = extent.offset + extent.length;

	for (uint64_t at = extent.offset, size; at < MIN(end, item->end) && !item->failed;
	     at += size) {
		size = MIN(end - at, is_within ? LARGEST_COPY_WITHIN : CHUNK_SIZE);
		if (is_within) {
			size = remote_copy_within(item, (tn_extent){ at, size });
			item->end = size ? item->end : at;
			count_bytes(item, size);
		} else {
			transfer->from.source->read(item, (tn_extent){ at, size });
			pipeline_throttle(&transfer->pipeline);
		}
	}
}

static void copy_known_size(struct item *item)
{
	struct transfer *transfer = item->transfer;
	uint64_t size = item->attr.size;
	bool keeps_holes = item->attr.allocated < size && transfer->to.sink->write_whole;

	for (uint64_t at = 0; at < MIN(size, item->end) && !item->failed;) {
		tn_extent data = { at, size - at };

		if (keeps_holes && !item_check(item, &transfer->from,
					       transfer->from.source->find_data(item, at, &data)))
			return;
		if (data.length == 0 || data.offset < at || data.offset >= size)
			return;
		data.length = MIN(data.length, size - data.offset);
		copy_extent(item, data);
		at = data.offset + data.length;
	}
}

/* A pipe has no size, and a file may have grown: the end is where a read comes back short. */
static void copy_to_the_end(struct item *item)
{
	struct transfer *transfer = item->transfer;

	for (uint64_t at = item->attr.size; item->end == UINT64_MAX && !item->failed;
	     at += CHUNK_SIZE) {
		transfer->from.source->read(item, (tn_extent){ at, CHUNK_SIZE });
		while (item->reads > 0)
			pipeline_step(&transfer->pipeline);
		pipeline_throttle(&transfer->pipeline);
	}
}

static void copy_large_file(struct item *item)
{
	struct transfer *transfer = item->transfer;

	if (!item_check(item, &transfer->from, transfer->from.source->open(item)))
		return;
	if (item_check(item, &transfer->to, transfer->to.sink->create(item))) {
		copy_known_size(item);
		copy_to_the_end(item);
		while (item->reads + item->writes > 0)
			pipeline_step(&transfer->pipeline);
		transfer->to.sink->commit(item, item->end);
	}
	transfer->from.source->close(item);
}

static void copy_grown_files(struct transfer *transfer)
{
	struct list *at;

	while ((at = list_pop(&transfer->grown))) {
		struct item *item = container_of(at, struct item, link);

		copy_large_file(item);
		item_put(item);
	}
}

static void copy_item(struct item *item);

static void copy_directory(struct item *item)
{
	struct transfer *transfer = item->transfer;
	struct directory directory = { 0 };
	tn_id made;

	if (transfer->has_top && wire_id_equal(&transfer->top_made, &item->attr.id)) {
		transfer_report(transfer, &transfer->from, item->from,
				"a directory cannot be copied into itself");
		return;
	}
	if (!item_check(item, &transfer->from, transfer->from.source->list(item, &directory)))
		goto out;
	item->is_made =
		item_check(item, &transfer->to, transfer->to.sink->make_directory(item, &made));
	if (item->is_made && !item->parent) {
		transfer->top_made = made;
		transfer->has_top = true;
	}
	/* NOLINTNEXTLINE(clang-analyzer-unix.Malloc): the caller's reference keeps the item. */
	for (size_t i = 0; item->is_made && i < directory.count && !transfer->is_cut_off; i++) {
		const tn_entry *entry = &directory.entries[i];

		copy_item(item_new(transfer, item, path_join(item->from, entry->name),
				   path_join(item->to, entry->name), &entry->attr));
	}
out:
	directory_free(&directory);
}

/* Takes the item. */
static void copy_item(struct item *item)
{
	struct transfer *transfer = item->transfer;
	char text[PATH_MAX];

	if (S_ISDIR(item->attr.mode)) {
		copy_directory(item);
	} else if (S_ISLNK(item->attr.mode)) {
		if (item_check(item, &transfer->from, transfer->from.source->read_link(item, text)))
			transfer->to.sink->make_link(item, text);
	} else if (!S_ISREG(item->attr.mode) && !item->follow) {
		transfer_report(transfer, &transfer->from, item->from,
				"not copied: it is no file, directory or symbolic link");
		item->failed = true;
	} else if (S_ISREG(item->attr.mode) && item->attr.size < CHUNK_SIZE &&
		   transfer->to.sink->write_whole) {
		transfer->from.source->read_whole(item);
	} else {
		copy_large_file(item);
	}
	item_put(item);
	pipeline_throttle(&transfer->pipeline);
	copy_grown_files(transfer);
}

void transfer_copy(struct transfer *transfer, const char *from, const char *to, const tn_attr *attr,
		   bool follow)
{
	struct item *item = item_new(transfer, NULL, strdup(from), strdup(to), attr);

	item->follow = follow;
	transfer->has_top = false;
	copy_item(item);
}

void transfer_settle(struct transfer *transfer)
{
	do {
		copy_grown_files(transfer);
		pipeline_drain(&transfer->pipeline);
	} while (!list_empty(&transfer->grown));
	progress_clear(&transfer->progress);
}

/* File data in memory: aligned blocks, with held writes known to the byte. */
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include "client/cache/internal.h"
#include "util/checksum.h"

enum {
	SMALLEST_GAP = 128 /* fewer unchanged bytes cost less to send than another step does */
};

static const struct ranges no_ranges;

static const struct ranges *held_ranges(const struct entry *entry)
{
	return entry->held ? &entry->held->ranges : &no_ranges;
}

struct block *block_find(const struct entry *entry, uint64_t offset)
{
	struct hash_link *found = hash_find(&entry->by_index, hash_number(offset / BLOCK_SIZE));

	return found ? container_of(found, struct block, by_index) : NULL;
}

/* How much of `size` bytes at `offset` lies in the first block. */
static size_t piece_of(uint64_t offset, size_t size)
{
	return MIN(size, BLOCK_SIZE - offset % BLOCK_SIZE);
}

static size_t cost_of(const struct block *block)
{
	return sizeof(*block) + block->room;
}

void block_shelve(struct block *block, enum shelf shelf)
{
	struct tenure *session = block->entry->session;

	session->shelf_memory[block->shelf] -= cost_of(block);
	session->shelf_memory[shelf] += cost_of(block);
	block->shelf = shelf;
	block->used_at = ++session->clock;
	list_move_to_end(shelf == SHELF_NONE ? &block->entry->held->blocks
					     : &session->shelves[shelf],
			 &block->on_shelf);
	if (shelf == SHELF_BOUND_FOR_DISK)
		disk_store_soon(session);
}

/* An allocator may keep what is freed, so when the system needs it the pages go back first. */
static void give_pages_back(const struct block *block)
{
	size_t page = (size_t)sysconf(_SC_PAGESIZE);
	size_t skipped = (page - (uintptr_t)block->data % page) % page;

	if (block->room >= skipped + page)
		madvise(block->data + skipped, (block->room - skipped) / page * page,
			MADV_DONTNEED);
}

void block_drop(struct block *block)
{
	struct tenure *session = block->entry->session;

	session->shelf_memory[block->shelf] -= cost_of(block);
	hash_remove(&block->entry->by_index, &block->by_index);
	list_remove(&block->in_entry);
	list_remove(&block->on_shelf);
	if (session->is_short_of_memory)
		give_pages_back(block);
	free(block->data);
	free(block);
}

static void seal(struct block *block)
{
	if (block->entry->session->settings.memory_checksums)
		block->checksum = checksum(block->data, block->length, block->index);
}

/* Drops a clean block that is no longer as it was sealed. */
static struct block *find_sound(const struct entry *entry, uint64_t offset)
{
	struct block *block = block_find(entry, offset);

	if (!block || block->shelf == SHELF_NONE || !entry->session->settings.memory_checksums ||
	    block->checksum == checksum(block->data, block->length, block->index))
		return block;
	entry->session->counters[COUNT_DAMAGED_BLOCKS]++;
	block_drop(block);
	return NULL;
}

static bool reserve(struct block *block, size_t length)
{
	size_t room = MIN(MAX(length, 2 * (size_t)block->room), BLOCK_SIZE);
	char *larger;

	if (length <= block->room)
		return true;
	larger = realloc(block->data, room);
	if (!larger)
		return false;
	block->entry->session->shelf_memory[block->shelf] += room - block->room;
	block->data = larger;
	block->room = (uint32_t)room;
	return true;
}

/* There is room. Whatever lies between the old end and `start` becomes zeros. */
static void put(struct block *block, size_t start, const char *data, size_t size)
{
	if (start > block->length)
		memset(block->data + block->length, 0, start - block->length);
	if (size > 0)
		memcpy(block->data + start, data, size);
	block->length = (uint32_t)MAX(block->length, start + size);
}

/* Finds or makes the block at `offset`, with room for `length` bytes. */
static struct block *get(struct entry *entry, uint64_t offset, size_t length)
{
	struct block *block = find_sound(entry, offset);

	if (block)
		return reserve(block, length) ? block : NULL;
	block = calloc(1, sizeof(*block));
	if (!block)
		return NULL;
	block->entry = entry;
	block->index = offset / BLOCK_SIZE;
	block->is_filled = block->index * BLOCK_SIZE >= entry->attr.size;
	hash_insert(&entry->by_index, &block->by_index, hash_number(block->index));
	list_append(&entry->blocks, &block->in_entry);
	entry->session->shelf_memory[block->shelf] += cost_of(block);
	if (reserve(block, length))
		return block;
	block_drop(block);
	return NULL;
}

size_t blocks_cached(struct entry *entry, uint64_t offset, size_t size)
{
	size_t cached = 0;

	while (cached < size) {
		uint64_t at = offset + cached;
		size_t piece = piece_of(at, size - cached);
		struct block *block = find_sound(entry, at);

		if (!block ||
		    !(block->is_filled || ranges_cover(held_ranges(entry), at, at + piece)))
			break;
		if (block->shelf != SHELF_NONE && block->shelf != SHELF_BOUND_FOR_DISK)
			block_shelve(block, block->shelf);
		cached += piece;
	}
	return cached;
}

void blocks_read(const struct entry *entry, uint64_t offset, void *data, size_t size)
{
	for (size_t done = 0, piece; done < size; done += piece) {
		const struct block *block = block_find(entry, offset + done);
		size_t start = (offset + done) % BLOCK_SIZE, stored;

		piece = piece_of(offset + done, size - done);
		stored = start < block->length ? MIN(piece, block->length - start) : 0;
		if (stored > 0)
			memcpy((char *)data + done, block->data + start, stored);
		memset((char *)data + done + stored, 0, piece - stored);
	}
}

/* Copies into the gaps between the held writes. */
static void fill(struct block *block, const char *data, size_t size)
{
	const struct ranges *held = held_ranges(block->entry);
	uint64_t base = block->index * BLOCK_SIZE, at = base, end = base + size;

	for (size_t next = ranges_first_from(held, base); at < end; next++) {
		uint64_t gap_end = next < held->count ? MIN(held->at[next].start, end) : end;

		if (gap_end > at)
			put(block, at - base, data + (at - base), gap_end - at);
		at = next < held->count ? held->at[next].end : end;
	}
	block->is_filled = true;
}

bool blocks_fill(struct entry *entry, tn_extent fetched, const char *data, size_t size,
		 enum shelf shelf)
{
	for (size_t done = 0; done < fetched.length; done += BLOCK_SIZE) {
		size_t piece = done < size ? MIN(size - done, BLOCK_SIZE) : 0;
		struct block *block = block_find(entry, fetched.offset + done);

		if (block && block->is_filled)
			continue;
		block = get(entry, fetched.offset + done, piece);
		if (!block)
			return false;
		fill(block, data + MIN(done, size), piece);
		if (block->shelf != SHELF_NONE) {
			seal(block);
			block_shelve(block, shelf);
		}
	}
	return true;
}

static bool note_held(struct held *held, uint64_t start, uint64_t end)
{
	return ranges_reserve(&held->ranges) &&
	       (!held->is_flushing || ranges_add(&held->fresh, start, end)) &&
	       ranges_add(&held->ranges, start, end);
}

/* The first stretch from `at` on in which `old` and `new` differ, with small gaps taken in. */
static struct range next_difference(const char *old, const char *new, size_t at, size_t size)
{
	struct range found;

	while (at + SMALLEST_GAP <= size && memcmp(old + at, new + at, SMALLEST_GAP) == 0)
		at += SMALLEST_GAP;
	while (at < size && old[at] == new[at])
		at++;
	found.start = at;
	while (at < size && memcmp(old + at, new + at, MIN(SMALLEST_GAP, size - at)) != 0)
		at += MIN(SMALLEST_GAP, size - at);
	while (at > found.start && old[at - 1] == new[at - 1])
		at--;
	found.end = at;
	return found;
}

/* Bytes that the block is known to have already need not be sent. */
static bool hold_changes(struct block *block, size_t start, const char *data, size_t size)
{
	struct held *held = block->entry->held;
	uint64_t offset = block->index * BLOCK_SIZE + start;
	size_t known =
		block->is_filled && start < block->length ? MIN(size, block->length - start) : 0;

	for (size_t at = 0; at < size;) {
		struct range change =
			at < known ? next_difference(block->data + start, data, at, known)
				   : (struct range){ at, size };

		at = change.start < change.end ? change.end : known;
		if (change.start == change.end)
			continue;
		if (!note_held(held, offset + change.start, offset + change.end))
			return false;
		put(block, start + change.start, data + change.start, change.end - change.start);
		if (block->shelf != SHELF_NONE)
			block_shelve(block, SHELF_NONE);
	}
	return true;
}

bool blocks_write(struct entry *entry, uint64_t offset, const char *data, size_t size)
{
	for (size_t done = 0, piece; done < size; done += piece) {
		size_t start = (offset + done) % BLOCK_SIZE;
		uint64_t base = offset + done - start;
		struct block *block;

		piece = piece_of(offset + done, size - done);
		block = get(entry, base, start + piece);
		if (!block)
			return false;
		if (!hold_changes(block, start, data + done, piece)) {
			if (block->shelf != SHELF_NONE)
				block_drop(block);
			return false;
		}
		block->is_filled =
			block->is_filled || ranges_cover(&entry->held->ranges, base,
							 MIN(base + BLOCK_SIZE, entry->attr.size));
	}
	return true;
}

void blocks_settle(struct entry *entry)
{
	const struct tenure *session = entry->session;
	bool streams = entry->attr.size > session->settings.cache_size / 4;

	list_each_safe(at, &entry->held->blocks) {
		struct block *block = container_of(at, struct block, on_shelf);
		uint64_t base = block->index * BLOCK_SIZE;

		if (ranges_overlap(&entry->held->ranges, base, base + BLOCK_SIZE))
			continue;
		if (!block->is_filled || session->settings.cache_level == CACHE_STREAM) {
			block_drop(block);
		} else {
			seal(block);
			block_shelve(block, streams ? SHELF_SPENT : SHELF_MEMORY_ONLY);
		}
	}
}

void blocks_drop(struct entry *entry, struct range range)
{
	if ((range.end - range.start) / BLOCK_SIZE < entry->by_index.count) {
		for (uint64_t at = range.start - range.start % BLOCK_SIZE; at < range.end;
		     at += BLOCK_SIZE) {
			struct block *block = block_find(entry, at);

			if (block && block->shelf != SHELF_NONE)
				block_drop(block);
		}
		return;
	}
	list_each_safe(at, &entry->blocks) {
		struct block *block = container_of(at, struct block, in_entry);

		if (block->index >= range.start / BLOCK_SIZE &&
		    block->index * BLOCK_SIZE < range.end && block->shelf != SHELF_NONE)
			block_drop(block);
	}
}

void blocks_invalidate(struct entry *entry)
{
	blocks_drop(entry, WHOLE_FILE);
}

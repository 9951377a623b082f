/* File data in memory: aligned blocks, with held writes known to the byte. */
#include <stdlib.h>
#include <string.h>

#include "client/cache/internal.h"

static struct block *find(const struct entry *entry, uint64_t offset)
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

static void count(const struct block *block, size_t added, size_t removed)
{
	struct tenure *session = block->entry->session;

	session->memory += added - removed;
	if (block->is_dirty)
		session->dirty_memory += added - removed;
}

static void set_dirty(struct block *block, bool dirty)
{
	count(block, 0, cost_of(block));
	block->is_dirty = dirty;
	count(block, cost_of(block), 0);
	list_remove(&block->in_clean);
	if (!dirty)
		list_append(&block->entry->session->clean_blocks, &block->in_clean);
}

static void drop(struct block *block)
{
	count(block, 0, cost_of(block));
	hash_remove(&block->entry->by_index, &block->by_index);
	list_remove(&block->in_entry);
	list_remove(&block->in_clean);
	free(block->data);
	free(block);
}

static bool extend(struct block *block, size_t length)
{
	if (length > block->room) {
		size_t room = MIN(MAX(length, 2 * block->room), BLOCK_SIZE);
		char *larger = realloc(block->data, room);

		if (!larger)
			return false;
		count(block, room, block->room);
		block->data = larger;
		block->room = room;
	}
	if (length > block->length) {
		memset(block->data + block->length, 0, length - block->length);
		block->length = length;
	}
	return true;
}

/* Finds or makes the block at `offset`, with at least `length` bytes. */
static struct block *get(struct entry *entry, uint64_t offset, size_t length)
{
	struct block *block = find(entry, offset);

	if (!block) {
		block = calloc(1, sizeof(*block));
		if (!block)
			return NULL;
		block->entry = entry;
		block->index = offset / BLOCK_SIZE;
		block->is_filled = block->index * BLOCK_SIZE >= entry->attr.size;
		hash_insert(&entry->by_index, &block->by_index, hash_number(block->index));
		list_append(&entry->blocks, &block->in_entry);
		list_append(&entry->session->clean_blocks, &block->in_clean);
		count(block, cost_of(block), 0);
	}
	return extend(block, length) ? block : NULL;
}

size_t blocks_cached(struct entry *entry, uint64_t offset, size_t size)
{
	size_t cached = 0;

	while (cached < size) {
		uint64_t at = offset + cached;
		size_t piece = piece_of(at, size - cached);
		struct block *block = find(entry, at);

		if (!block || !(block->is_filled || ranges_cover(&entry->dirty, at, at + piece)))
			break;
		if (!block->is_dirty)
			list_move_to_end(&entry->session->clean_blocks, &block->in_clean);
		cached += piece;
	}
	return cached;
}

void blocks_read(const struct entry *entry, uint64_t offset, void *data, size_t size)
{
	for (size_t done = 0, piece; done < size; done += piece) {
		const struct block *block = find(entry, offset + done);
		size_t start = (offset + done) % BLOCK_SIZE, stored;

		piece = piece_of(offset + done, size - done);
		stored = start < block->length ? MIN(piece, block->length - start) : 0;
		if (stored > 0)
			memcpy((char *)data + done, block->data + start, stored);
		memset((char *)data + done + stored, 0, piece - stored);
	}
}

tn_extent blocks_missing(const struct entry *entry, uint64_t offset, size_t size)
{
	tn_extent missing = { offset - offset % BLOCK_SIZE, BLOCK_SIZE };

	for (; missing.length < TN_MAX_DATA && missing.offset + missing.length < offset + size;
	     missing.length += BLOCK_SIZE) {
		const struct block *block = find(entry, missing.offset + missing.length);

		if (block && block->is_filled)
			break;
	}
	return missing;
}

/* Copies into the gaps between the held writes. */
static void fill(struct block *block, const char *data, size_t size)
{
	const struct ranges *dirty = &block->entry->dirty;
	uint64_t base = block->index * BLOCK_SIZE, at = base, end = base + size;

	for (size_t next = ranges_first_from(dirty, base); at < end; next++) {
		uint64_t gap_end = next < dirty->count ? MIN(dirty->at[next].start, end) : end;

		if (gap_end > at)
			memcpy(block->data + (at - base), data + (at - base), gap_end - at);
		at = next < dirty->count ? dirty->at[next].end : end;
	}
	block->is_filled = true;
}

bool blocks_fill(struct entry *entry, tn_extent fetched, const char *data, size_t size)
{
	for (size_t done = 0; done < fetched.length; done += BLOCK_SIZE) {
		size_t piece = done < size ? MIN(size - done, BLOCK_SIZE) : 0;
		struct block *block = get(entry, fetched.offset + done, piece);

		if (!block)
			return false;
		fill(block, data + MIN(done, size), piece);
	}
	return true;
}

bool blocks_write(struct entry *entry, uint64_t offset, const void *data, size_t size)
{
	size_t done, piece;

	for (done = 0; done < size; done += piece) {
		piece = piece_of(offset + done, size - done);
		if (!get(entry, offset + done, (offset + done) % BLOCK_SIZE + piece))
			return false;
	}
	if (!ranges_add(&entry->dirty, offset, offset + size))
		return false;
	for (done = 0; done < size; done += piece) {
		struct block *block = find(entry, offset + done);
		uint64_t base = block->index * BLOCK_SIZE;

		piece = piece_of(offset + done, size - done);
		memcpy(block->data + (offset + done - base), (const char *)data + done, piece);
		set_dirty(block, true);
		block->is_filled =
			block->is_filled ||
			ranges_cover(&entry->dirty, base, MIN(base + BLOCK_SIZE, entry->attr.size));
	}
	return true;
}

void blocks_mark_clean(struct entry *entry)
{
	list_each_safe(at, &entry->blocks) {
		struct block *block = container_of(at, struct block, in_entry);

		if (!block->is_filled)
			drop(block);
		else if (block->is_dirty)
			set_dirty(block, false);
	}
	ranges_clear(&entry->dirty);
}

void blocks_drop(struct entry *entry, uint64_t start, uint64_t end)
{
	if ((end - start) / BLOCK_SIZE < entry->by_index.count) {
		for (uint64_t at = start - start % BLOCK_SIZE; at < end; at += BLOCK_SIZE) {
			struct block *block = find(entry, at);

			if (block)
				drop(block);
		}
		return;
	}
	list_each_safe(at, &entry->blocks) {
		struct block *block = container_of(at, struct block, in_entry);

		if (block->index >= start / BLOCK_SIZE && block->index * BLOCK_SIZE < end)
			drop(block);
	}
}

void blocks_invalidate(struct entry *entry)
{
	blocks_drop(entry, 0, UINT64_MAX);
}

void blocks_trim(struct tenure *session)
{
	list_each_safe(at, &session->clean_blocks) {
		struct block *block = container_of(at, struct block, in_clean);

		if (session->memory <= session->settings.cache_size)
			break;
		if (!block->entry->is_flushing)
			drop(block);
	}
}

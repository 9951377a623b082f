/* Open addressing. A key is the hash of the folded name, that of its bytes, and three flags. */
#include "vfs/nameset.h"

#include <stdlib.h>
#include <string.h>

#include "util/hash.h"
#include "util/macros.h"
#include "util/text.h"
#include "vfs/fold.h"

enum {
	USED = 1,
	/* Renamed over. RENAME_EXCHANGE reports next that it has moved away, though it stays. */
	REPLACED = 2,
	/* Without the names: the key may stand for two, so it is never removed. */
	SHARED = 4,
	FOLDED_SHIFT = 24,
	FIRST_SLOTS = 16,
	MALLOC_OVERHEAD = 24,
};

static uint64_t key_of(const struct nameset *set, const char *name)
{
	uint64_t exact = hash_more(set->seed, hash_bytes(name, strlen(name)));

	return code_of_any_form(name, set->seed) << FOLDED_SHIFT |
	       (exact >> (64 - FOLDED_SHIFT) & ~(uint64_t)(REPLACED | SHARED)) | USED;
}

static size_t home_of(const struct nameset *set, uint64_t key)
{
	return (size_t)(key >> FOLDED_SHIFT) & (set->slots - 1);
}

static size_t after(const struct nameset *set, size_t slot)
{
	return (slot + 1) & (set->slots - 1);
}

/* Where the name is, or else the free slot for it. */
static size_t slot_of(const struct nameset *set, uint64_t key, const char *name)
{
	size_t slot = home_of(set, key);

	while (set->keys[slot] && ((set->keys[slot] & ~(uint64_t)(REPLACED | SHARED)) != key ||
				   (set->names && strcmp(set->names[slot], name) != 0)))
		slot = after(set, slot);
	return slot;
}

static size_t cost_of(const char *name)
{
	return strlen(name) + MALLOC_OVERHEAD;
}

static size_t slots_for_another(const struct nameset *set)
{
	return set->count < set->slots / 4 * 3 ? set->slots : MAX(2 * set->slots, FIRST_SLOTS);
}

static size_t slot_size(const struct nameset *set)
{
	return sizeof(uint64_t) + (set->hashes_only ? 0 : sizeof(char *));
}

size_t nameset_bytes(const struct nameset *set)
{
	return set->slots * slot_size(set) + set->name_bytes;
}

size_t nameset_bytes_with(const struct nameset *set, const char *name)
{
	return slots_for_another(set) * slot_size(set) +
	       (set->hashes_only ? 0 : set->name_bytes + cost_of(name));
}

void nameset_keep_hashes_only(struct nameset *set)
{
	for (size_t slot = 0; set->names && slot < set->slots; slot++)
		free(set->names[slot]);
	free(set->names);
	set->names = NULL;
	set->name_bytes = 0;
	set->hashes_only = true;
}

void nameset_clear(struct nameset *set)
{
	nameset_keep_hashes_only(set);
	free(set->keys);
	*set = (struct nameset){ .seed = set->seed };
}

static bool grow(struct nameset *set, size_t slots)
{
	uint64_t *keys = calloc(slots, sizeof(*keys));
	char **names = set->hashes_only ? NULL : calloc(slots, sizeof(*names));
	size_t old_slots = set->slots;

	if (!keys || (!names && !set->hashes_only)) {
		free(keys);
		free(names);
		return false;
	}
	set->slots = slots;
	for (size_t from = 0; from < old_slots; from++) {
		size_t to = home_of(set, set->keys[from]);

		if (!set->keys[from])
			continue;
		while (keys[to])
			to = after(set, to);
		keys[to] = set->keys[from];
		if (names)
			names[to] = set->names[from];
	}
	free(set->keys);
	free(set->names);
	set->keys = keys;
	set->names = names;
	return true;
}

bool nameset_add(struct nameset *set, const char *name, bool moved)
{
	size_t slots = slots_for_another(set), slot;
	uint64_t key = key_of(set, name);

	if (slots != set->slots && !grow(set, slots))
		return false;
	slot = slot_of(set, key, name);
	if (set->keys[slot]) {
		set->keys[slot] |= (moved ? REPLACED : 0) | (set->hashes_only ? SHARED : 0);
		return true;
	}
	if (set->names) {
		set->names[slot] = strdup(name);
		if (!set->names[slot])
			return false;
		set->name_bytes += cost_of(name);
	}
	set->keys[slot] = key;
	set->count++;
	return true;
}

/* Moves later keys back, so that none has a free slot between its home and itself. */
static void close_gap(struct nameset *set, size_t gap)
{
	const size_t mask = set->slots - 1;

	for (size_t slot = after(set, gap); set->keys[slot]; slot = after(set, slot)) {
		if (((slot - home_of(set, set->keys[slot])) & mask) < ((slot - gap) & mask))
			continue;
		set->keys[gap] = set->keys[slot];
		if (set->names)
			set->names[gap] = set->names[slot];
		gap = slot;
	}
	set->keys[gap] = 0;
	if (set->names)
		set->names[gap] = NULL;
}

void nameset_remove(struct nameset *set, const char *name, bool moved)
{
	size_t slot;

	if (!set->count)
		return;
	slot = slot_of(set, key_of(set, name), name);
	if (!set->keys[slot] || (set->keys[slot] & SHARED))
		return;
	if (moved && (set->keys[slot] & REPLACED)) {
		set->keys[slot] &= ~(uint64_t)REPLACED;
		return;
	}
	if (set->names) {
		set->name_bytes -= cost_of(name);
		free(set->names[slot]);
	}
	set->count--;
	close_gap(set, slot);
}

void nameset_find(const struct nameset *set, const char *name, struct candidates *found)
{
	uint64_t key = key_of(set, name);

	found->count = 0;
	found->incomplete = false;
	for (size_t slot = home_of(set, key); set->count && set->keys[slot];
	     slot = after(set, slot)) {
		if (set->keys[slot] >> FOLDED_SHIFT != key >> FOLDED_SHIFT)
			continue;
		if (set->names && found->count < MOST_CANDIDATES)
			text_copy(found->names[found->count++], NAME_MAX + 1, set->names[slot]);
		else
			found->incomplete = true;
	}
}

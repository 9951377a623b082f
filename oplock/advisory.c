/* Each lock is in two trees: the file's, to find conflicts, and its owner's, to split and merge. */
#include "oplock/advisory.h"

#include <stdlib.h>

#define END UINT64_MAX
#define EVERYTHING ((struct byte_range){ 0, END })

/* It exists while it has locks, which never overlap. Its address is their `owner`. */
struct owner {
	uint64_t client, id;
	bool whole_file;
	struct lock_table locks;
	struct hash_link by_id;
	struct list link;
};

struct piece {
	struct range_lock in_file, in_owner;
	struct owner *owner;
	uint32_t pid;
};

void advisory_init(struct advisory_table *table)
{
	*table = (struct advisory_table){ 0 };
	list_init(&table->owners);
}

bool advisory_is_valid(const struct advisory_lock *lock)
{
	return lock->whole_file ||
	       (lock->range.offset < END && lock->range.length <= END - lock->range.offset);
}

static uint64_t end_of(struct byte_range range)
{
	return range.offset + range.length;
}

static struct byte_range from_to(uint64_t start, uint64_t end)
{
	return (struct byte_range){ start, end - start };
}

static struct byte_range range_of(const struct advisory_lock *lock)
{
	if (lock->whole_file)
		return EVERYTHING;
	return lock->range.length ? lock->range : from_to(lock->range.offset, END);
}

static uint64_t owner_code(const struct advisory_lock *lock)
{
	return hash_more(lock->client, lock->owner);
}

static struct owner *find_owner(const struct advisory_table *table,
				const struct advisory_lock *lock)
{
	hash_each_match(at, &table->by_owner, owner_code(lock)) {
		struct owner *owner = container_of(at, struct owner, by_id);

		if (owner->client == lock->client && owner->id == lock->owner &&
		    owner->whole_file == lock->whole_file)
			return owner;
	}
	return NULL;
}

static struct owner *add_owner(struct advisory_table *table, const struct advisory_lock *lock)
{
	struct owner *owner = malloc(sizeof(*owner));

	if (!owner)
		return NULL;
	*owner = (struct owner){ .client = lock->client,
				 .id = lock->owner,
				 .whole_file = lock->whole_file };
	hash_insert(&table->by_owner, &owner->by_id, owner_code(lock));
	list_append(&table->owners, &owner->link);
	return owner;
}

static void free_if_empty(struct advisory_table *table, struct owner *owner)
{
	if (owner->locks.count)
		return;
	hash_remove(&table->by_owner, &owner->by_id);
	list_remove(&owner->link);
	free(owner);
}

static struct advisory_lock describe(const struct range_lock *lock, bool whole_file)
{
	bool is_endless = lock->range.length >= END - lock->range.offset;

	return (struct advisory_lock){
		.kind = lock->exclusive ? ADVISORY_EXCLUSIVE : ADVISORY_SHARED,
		.range = { lock->range.offset, is_endless ? 0 : MAX(lock->range.length, 1) },
		.whole_file = whole_file,
	};
}

struct advisory_lock advisory_test(const struct advisory_table *table,
				   const struct lock_table *mandatory,
				   const struct advisory_lock *wanted)
{
	bool exclusive = wanted->kind == ADVISORY_EXCLUSIVE;
	struct advisory_lock in_the_way = { .kind = ADVISORY_NONE };
	struct range_lock *found;

	if (wanted->kind == ADVISORY_NONE)
		return in_the_way;
	found = locks_find_overlap(wanted->whole_file ? &table->whole_files : &table->ranges,
				   range_of(wanted), (uintptr_t)find_owner(table, wanted),
				   exclusive);
	if (found) {
		const struct piece *piece = container_of(found, struct piece, in_file);

		in_the_way = describe(found, wanted->whole_file);
		in_the_way.client = piece->owner->client;
		in_the_way.owner = piece->owner->id;
		in_the_way.pid = piece->pid;
		return in_the_way;
	}
	found = wanted->whole_file ? NULL
				   : locks_find_overlap(mandatory, range_of(wanted), 0, exclusive);
	return found ? describe(found, false) : in_the_way;
}

bool advisory_refuse(const struct advisory_table *table, const struct range_lock *wanted)
{
	return locks_find_overlap(&table->ranges, wanted->range, 0, wanted->exclusive);
}

static struct lock_table *trees_for(struct advisory_table *table, const struct owner *owner)
{
	return owner->whole_file ? &table->whole_files : &table->ranges;
}

static void put_in(struct advisory_table *table, struct piece *piece, struct byte_range range)
{
	piece->in_file.range = range;
	piece->in_owner = piece->in_file;
	locks_add(trees_for(table, piece->owner), &piece->in_file);
	locks_add(&piece->owner->locks, &piece->in_owner);
}

static void take_out(struct advisory_table *table, struct piece *piece)
{
	locks_remove(trees_for(table, piece->owner), &piece->in_file);
	locks_remove(&piece->owner->locks, &piece->in_owner);
}

static struct piece *find_own(const struct owner *owner, struct byte_range range)
{
	struct range_lock *found = locks_find_overlap(&owner->locks, range, 0, true);

	return found ? container_of(found, struct piece, in_owner) : NULL;
}

/* The owner's lock that reaches beyond both ends of the range, if there is one. */
static struct piece *find_around(const struct owner *owner, struct byte_range range)
{
	struct piece *piece = find_own(owner, range);

	return piece && piece->in_file.range.offset < range.offset &&
			       end_of(piece->in_file.range) > end_of(range)
		       ? piece
		       : NULL;
}

static void split(struct advisory_table *table, struct piece *piece, struct byte_range gap,
		  struct piece *upper)
{
	struct byte_range whole = piece->in_file.range;

	take_out(table, piece);
	*upper = *piece;
	put_in(table, piece, from_to(whole.offset, gap.offset));
	put_in(table, upper, from_to(end_of(gap), end_of(whole)));
}

/* No lock may need splitting. */
static void clear(struct advisory_table *table, struct owner *owner, struct byte_range range)
{
	struct piece *piece;

	while ((piece = find_own(owner, range))) {
		struct byte_range had = piece->in_file.range;

		take_out(table, piece);
		if (had.offset < range.offset)
			put_in(table, piece, from_to(had.offset, range.offset));
		else if (end_of(had) > end_of(range))
			put_in(table, piece, from_to(end_of(range), end_of(had)));
		else
			free(piece);
	}
}

/* Returns the range, grown by the lock at that byte if it is of the same kind as `piece`. */
static struct byte_range absorb(struct advisory_table *table, const struct piece *piece,
				struct byte_range range, uint64_t byte)
{
	struct piece *next = find_own(piece->owner, (struct byte_range){ byte, 1 });

	if (!next || next->in_file.exclusive != piece->in_file.exclusive)
		return range;
	range = from_to(MIN(range.offset, next->in_file.range.offset),
			MAX(end_of(range), end_of(next->in_file.range)));
	take_out(table, next);
	free(next);
	return range;
}

static void add_merged(struct advisory_table *table, struct owner *owner, struct piece *piece,
		       const struct advisory_lock *wanted)
{
	struct byte_range range = range_of(wanted);

	*piece = (struct piece){
		.in_file = { .owner = (uintptr_t)owner,
			     .exclusive = wanted->kind == ADVISORY_EXCLUSIVE },
		.owner = owner,
		.pid = wanted->pid,
	};
	if (range.offset > 0)
		range = absorb(table, piece, range, range.offset - 1);
	put_in(table, piece, absorb(table, piece, range, end_of(range)));
}

static enum status replace(struct advisory_table *table, struct owner *owner,
			   const struct advisory_lock *wanted, bool may_grow)
{
	bool locks = wanted->kind != ADVISORY_NONE;
	struct piece *around = find_around(owner, range_of(wanted));
	struct piece *upper = around && may_grow ? malloc(sizeof(*upper)) : NULL;
	struct piece *piece = locks && may_grow ? malloc(sizeof(*piece)) : NULL;

	if ((around && !upper) || (locks && !piece)) {
		free(upper);
		free(piece);
		return ST_NO_MEMORY;
	}
	if (upper)
		split(table, around, range_of(wanted), upper);
	clear(table, owner, range_of(wanted));
	if (piece)
		add_merged(table, owner, piece, wanted);
	return ST_OK;
}

enum status advisory_set(struct advisory_table *table, const struct lock_table *mandatory,
			 const struct advisory_lock *wanted, bool may_grow)
{
	struct owner *owner = find_owner(table, wanted);
	enum status st;

	if (!owner && wanted->kind == ADVISORY_NONE)
		return ST_OK;
	if (advisory_test(table, mandatory, wanted).kind != ADVISORY_NONE)
		return ST_LOCKED;
	if (!owner)
		owner = add_owner(table, wanted);
	if (!owner)
		return ST_NO_MEMORY;
	st = replace(table, owner, wanted, may_grow);
	free_if_empty(table, owner);
	return st;
}

void advisory_drop_client(struct advisory_table *table, uint64_t client)
{
	list_each_safe(at, &table->owners) {
		struct owner *owner = container_of(at, struct owner, link);

		if (owner->client != client)
			continue;
		clear(table, owner, EVERYTHING);
		free_if_empty(table, owner);
	}
}

/* Each lock is in two sets: the file's, to find conflicts, and its holder's, to change or end it.
 */
#include "util/locktable.h"

#include <assert.h>
#include <stdlib.h>

/* An owner under one set of rules, while it has locks. Its address is their intervals' `owner`. */
struct holder {
	struct lock_owner owner;
	enum lock_rules rules;
	struct intervals locks; /* which overlap only under rules that stack */
	struct hash_link by_owner;
	struct list link;
};

struct piece {
	struct interval in_file, in_holder;
	struct holder *holder;
	uint64_t party;
	uint32_t pid;
};

union spare {
	union spare *next;
	struct holder holder;
	struct piece piece;
};

/* The new lock; and either its holder or, if that is there already, the far part of a split. */
enum {
	SPARES_PER_CALL = 2
};

bool lock_spares_fill(struct lock_spares *spares, size_t calls)
{
	for (; spares->count < calls * SPARES_PER_CALL; spares->count++) {
		union spare *spare = malloc(sizeof(*spare));

		if (!spare)
			return false;
		spare->next = spares->first;
		spares->first = spare;
	}
	return true;
}

static union spare *take_spare(struct lock_spares *spares)
{
	union spare *spare = spares->first;

	assert(spare);
	spares->first = spare->next;
	spares->count--;
	return spare;
}

void lock_spares_free(struct lock_spares *spares)
{
	while (spares->first)
		free(take_spare(spares));
}

void lock_table_init(struct lock_table *table)
{
	*table = (struct lock_table){ 0 };
	list_init(&table->owners);
}

size_t lock_table_count_of(const struct lock_table *table, enum lock_rules rules)
{
	return table->by_rules[rules].count;
}

size_t lock_table_count(const struct lock_table *table)
{
	size_t count = 0;

	for (enum lock_rules rules = 0; rules < LOCK_RULES; rules++)
		count += lock_table_count_of(table, rules);
	return count;
}

/* Holders */

static uint64_t owner_code(const struct lock_owner *owner)
{
	return hash_more(owner->client, owner->id);
}

static struct holder *find_holder(const struct lock_table *table, const struct lock_owner *owner,
				  enum lock_rules rules)
{
	hash_each_match(at, &table->by_owner, owner_code(owner)) {
		struct holder *holder = container_of(at, struct holder, by_owner);

		if (holder->rules == rules && lock_owners_equal(&holder->owner, owner))
			return holder;
	}
	return NULL;
}

static struct holder *add_holder(struct lock_table *table, const struct lock *lock,
				 struct lock_spares *spares)
{
	struct holder *holder = &take_spare(spares)->holder;

	*holder = (struct holder){ .owner = lock->owner, .rules = lock->rules };
	hash_insert(&table->by_owner, &holder->by_owner, owner_code(&lock->owner));
	list_append(&table->owners, &holder->link);
	return holder;
}

static void free_if_empty(struct lock_table *table, struct holder *holder)
{
	if (holder->locks.count)
		return;
	hash_remove(&table->by_owner, &holder->by_owner);
	list_remove(&holder->link);
	free(holder);
}

/* Pieces */

static uint64_t end_of(struct byte_range range)
{
	return range.offset + range.length;
}

static struct byte_range from_to(uint64_t start, uint64_t end)
{
	return (struct byte_range){ start, end - start };
}

static struct piece *new_piece(struct holder *holder, const struct lock *lock,
			       struct lock_spares *spares)
{
	struct piece *piece = &take_spare(spares)->piece;

	*piece = (struct piece){
		.in_file = { .owner = (uintptr_t)holder,
			     .exclusive = lock->kind == LOCK_EXCLUSIVE },
		.holder = holder,
		.party = lock->party,
		.pid = lock->pid,
	};
	return piece;
}

static void put_in(struct lock_table *table, struct piece *piece, struct byte_range range)
{
	piece->in_file.range = range;
	piece->in_holder = piece->in_file;
	intervals_add(&table->by_rules[piece->holder->rules], &piece->in_file);
	intervals_add(&piece->holder->locks, &piece->in_holder);
}

static void take_out(struct lock_table *table, struct piece *piece)
{
	intervals_remove(&table->by_rules[piece->holder->rules], &piece->in_file);
	intervals_remove(&piece->holder->locks, &piece->in_holder);
}

static void discard(struct lock_table *table, struct piece *piece)
{
	take_out(table, piece);
	free(piece);
}

static struct lock describe(const struct piece *piece)
{
	struct lock lock = { .owner = piece->holder->owner,
			     .rules = piece->holder->rules,
			     .kind = piece->in_file.exclusive ? LOCK_EXCLUSIVE : LOCK_SHARED,
			     .range = piece->in_file.range,
			     .party = piece->party,
			     .pid = piece->pid };

	if (lock.rules != RULES_WINDOWS && end_of(lock.range) == UINT64_MAX)
		lock.range.length = 0;
	return lock;
}

/* Splitting and merging, under the rules that do not stack */

static bool stacks(enum lock_rules rules)
{
	return rules == RULES_WINDOWS || rules == RULES_UNIT;
}

static struct piece *find_own(const struct holder *holder, struct byte_range range)
{
	struct interval_search search = { .exclusive = true, .range = range };
	struct interval *found = intervals_find(&holder->locks, &search);

	search.exclusive = false;
	if (!found)
		found = intervals_find(&holder->locks, &search);
	return found ? container_of(found, struct piece, in_holder) : NULL;
}

/* The holder's lock that reaches beyond both ends of the range, if there is one. */
static struct piece *find_around(const struct holder *holder, struct byte_range range)
{
	struct piece *piece = find_own(holder, range);

	return piece && piece->in_file.range.offset < range.offset &&
			       end_of(piece->in_file.range) > end_of(range)
		       ? piece
		       : NULL;
}

static void split(struct lock_table *table, struct piece *piece, struct byte_range gap,
		  struct piece *upper)
{
	struct byte_range whole = piece->in_file.range;

	take_out(table, piece);
	*upper = *piece;
	put_in(table, piece, from_to(whole.offset, gap.offset));
	put_in(table, upper, from_to(end_of(gap), end_of(whole)));
}

/* No lock may need splitting. */
static void clear(struct lock_table *table, struct holder *holder, struct byte_range range)
{
	struct piece *piece;

	while ((piece = find_own(holder, range))) {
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
static struct byte_range absorb(struct lock_table *table, const struct piece *piece,
				struct byte_range range, uint64_t byte)
{
	struct piece *next = find_own(piece->holder, (struct byte_range){ byte, 1 });

	if (!next || next->in_file.exclusive != piece->in_file.exclusive)
		return range;
	range = from_to(MIN(range.offset, next->in_file.range.offset),
			MAX(end_of(range), end_of(next->in_file.range)));
	discard(table, next);
	return range;
}

static void add_merged(struct lock_table *table, struct piece *piece, struct byte_range range)
{
	if (range.offset > 0)
		range = absorb(table, piece, range, range.offset - 1);
	put_in(table, piece, absorb(table, piece, range, end_of(range)));
}

static void replace(struct lock_table *table, struct holder *holder, const struct lock *lock,
		    struct lock_spares *spares)
{
	struct byte_range range = lock_extent(lock);
	struct piece *around = find_around(holder, range);

	if (around)
		split(table, around, range, &take_spare(spares)->piece);
	clear(table, holder, range);
	if (!lock_releases(lock))
		add_merged(table, new_piece(holder, lock, spares), range);
}

bool lock_table_splits(const struct lock_table *table, const struct lock *lock)
{
	const struct holder *holder = find_holder(table, &lock->owner, lock->rules);

	return holder && !stacks(lock->rules) && find_around(holder, lock_extent(lock));
}

bool lock_table_covers(const struct lock_table *table, const struct lock *lock)
{
	const struct holder *holder = find_holder(table, &lock->owner, lock->rules);
	struct byte_range range = lock_extent(lock);

	if (!holder || stacks(lock->rules))
		return false;
	for (uint64_t byte = range.offset; byte < end_of(range);) {
		const struct piece *piece = find_own(holder, (struct byte_range){ byte, 1 });

		if (!piece)
			return false;
		byte = end_of(piece->in_file.range);
	}
	return true;
}

/* Taking and ending */

static void drop_holder(struct lock_table *table, struct holder *holder)
{
	for (int exclusive = true; exclusive >= false; exclusive--) {
		const struct interval_search search = { .exclusive = exclusive };
		struct interval *any;

		while ((any = intervals_find_any(&holder->locks, &search)))
			discard(table, container_of(any, struct piece, in_holder));
	}
	free_if_empty(table, holder);
}

static enum status unstack(struct lock_table *table, struct holder *holder, struct byte_range range)
{
	struct interval *found = intervals_find_equal(&holder->locks, (uintptr_t)holder, range);

	if (found)
		discard(table, container_of(found, struct piece, in_holder));
	return found ? ST_OK : ST_NOT_LOCKED;
}

enum status lock_table_set(struct lock_table *table, const struct lock *lock,
			   struct lock_spares *spares)
{
	struct holder *holder = find_holder(table, &lock->owner, lock->rules);
	enum status st = ST_OK;

	if (!holder && lock_releases(lock))
		return lock->kind == LOCK_RELEASE && stacks(lock->rules) ? ST_NOT_LOCKED : ST_OK;
	if (lock->kind == LOCK_RELEASE_ALL) {
		drop_holder(table, holder);
		return ST_OK;
	}
	if (!holder)
		holder = add_holder(table, lock, spares);
	if (!stacks(lock->rules))
		replace(table, holder, lock, spares);
	else if (lock->kind == LOCK_RELEASE)
		st = unstack(table, holder, lock_extent(lock));
	else
		put_in(table, new_piece(holder, lock, spares), lock_extent(lock));
	free_if_empty(table, holder);
	return st;
}

void lock_table_drop_owner(struct lock_table *table, const struct lock_owner *owner)
{
	for (enum lock_rules rules = 0; rules < LOCK_RULES; rules++) {
		struct holder *holder = find_holder(table, owner, rules);

		if (holder)
			drop_holder(table, holder);
	}
}

void lock_table_drop_client(struct lock_table *table, uint64_t client)
{
	list_each_safe(at, &table->owners)
		if (container_of(at, struct holder, link)->owner.client == client)
			drop_holder(table, container_of(at, struct holder, link));
}

void lock_table_clear(struct lock_table *table)
{
	list_each_safe(at, &table->owners)
		drop_holder(table, container_of(at, struct holder, link));
}

/* Looking */

size_t lock_table_owned(const struct lock_table *table, const struct lock_owner *owner,
			enum lock_rules rules, const struct byte_range *exactly)
{
	const struct holder *holder = find_holder(table, owner, rules);

	if (holder && exactly && rules == RULES_WINDOWS)
		return intervals_count_equal(&holder->locks, (uintptr_t)holder, *exactly);
	return holder ? holder->locks.count : 0;
}

bool lock_table_has_strangers(const struct lock_table *table, uint64_t client)
{
	list_each(at, &table->owners) {
		const struct lock_owner *owner = &container_of(at, struct holder, link)->owner;

		if (!owner->is_handle && owner->client != client)
			return true;
	}
	return false;
}

/* As a search's context. The search ends at the lock for which the visitor returns false. */
struct visit {
	lock_visitor *visitor;
	void *context;
};

static bool ends_at(const struct piece *piece, const struct visit *visit)
{
	struct lock lock = describe(piece);

	return !visit->visitor(&lock, visit->context);
}

static bool ends_in_file(const struct interval *found, void *visit)
{
	return ends_at(container_of(found, struct piece, in_file), visit);
}

static bool ends_in_holder(const struct interval *found, void *visit)
{
	return ends_at(container_of(found, struct piece, in_holder), visit);
}

bool lock_table_each(const struct lock_table *table, lock_visitor *visit, void *context)
{
	struct interval_search search = { .accepts = ends_in_holder,
					  .context = &(struct visit){ visit, context } };

	list_each(at, &table->owners) {
		for (int exclusive = true; exclusive >= false; exclusive--) {
			search.exclusive = exclusive;
			if (intervals_find_any(&container_of(at, struct holder, link)->locks,
					       &search))
				return false;
		}
	}
	return true;
}

static bool lacks_unit_for(const struct lock_table *table, const struct lock *wanted)
{
	return wanted->rules == RULES_UNIT && !lock_releases(wanted) &&
	       lock_table_count_of(table, RULES_UNIT) >= table->units;
}

bool lock_table_each_in_the_way(const struct lock_table *table, const struct lock *wanted,
				lock_visitor *visit, void *context)
{
	uint64_t own = (uintptr_t)find_holder(table, &wanted->owner, wanted->rules);
	struct interval_search search = { .range = lock_extent(wanted),
					  .accepts = ends_in_file,
					  .context = &(struct visit){ visit, context } };

	if (lacks_unit_for(table, wanted))
		return !intervals_find(&table->by_rules[RULES_UNIT], &search);
	for (enum lock_rules rules = 0; rules < LOCK_RULES; rules++) {
		search.except_owner = lock_minds_own(wanted, rules) ? 0 : own;
		for (int exclusive = true; exclusive >= false; exclusive--) {
			search.exclusive = exclusive;
			if (lock_minds(wanted, rules, exclusive) &&
			    intervals_find(&table->by_rules[rules], &search))
				return false;
		}
	}
	return true;
}

static bool keep_first(const struct lock *lock, void *first)
{
	if (first)
		*(struct lock *)first = *lock;
	return false;
}

bool lock_table_refuses(const struct lock_table *table, const struct lock *wanted,
			struct lock *in_the_way)
{
	if (in_the_way)
		*in_the_way = (struct lock){ .kind = LOCK_RELEASE };
	return !lock_table_each_in_the_way(table, wanted, keep_first, in_the_way) ||
	       lacks_unit_for(table, wanted);
}

static bool binds(const struct interval *found, void *context)
{
	const struct lock_owner *owner = &container_of(found, struct piece, in_file)->holder->owner;
	const struct lock_owner *by = context;

	return owner->is_handle || !by->is_handle || owner->client != by->client;
}

bool lock_table_bars(const struct lock_table *table, const struct lock_owner *by,
		     struct byte_range range, bool writes)
{
	const struct intervals *locks = &table->by_rules[RULES_WINDOWS];
	struct interval_search search = { .range = range, .accepts = binds, .context = (void *)by };

	if (locks->count == 0 || range.length == 0)
		return false;
	if (!byte_range_is_valid(range))
		search.range.length = UINT64_MAX - range.offset + 1;
	if (writes && intervals_find(locks, &search))
		return true;
	search.exclusive = true;
	search.except_owner = (uintptr_t)find_holder(table, by, RULES_WINDOWS);
	return intervals_find(locks, &search) != NULL;
}

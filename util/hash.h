/*
 * An intrusive hash table. A zeroed table is empty, and an empty one owns no memory. Inserting
 * cannot fail: a table that cannot grow only gets slower.
 */
#ifndef UTIL_HASH_H
#define UTIL_HASH_H

#include <stddef.h>
#include <stdint.h>

struct hash_link {
	struct hash_link *next;
	uint64_t code;
};

struct hash {
	struct hash_link **buckets; /* NULL while `only_bucket` is enough */
	struct hash_link *only_bucket;
	size_t mask;
	size_t count;
};

/* A bijection: equal codes mean equal numbers, so a table of ids needs no further comparison. */
static inline uint64_t hash_number(uint64_t number)
{
	number = (number ^ (number >> 30)) * 0xbf58476d1ce4e5b9u;
	number = (number ^ (number >> 27)) * 0x94d049bb133111ebu;
	return number ^ (number >> 31);
}

static inline uint64_t hash_more(uint64_t code, uint64_t number)
{
	return hash_number(code * 0x9e3779b97f4a7c15u + number);
}

/* The same in every run and release: file ids and versions are made with it. */
uint64_t hash_bytes(const void *bytes, size_t size);

void hash_insert(struct hash *table, struct hash_link *link, uint64_t code);
void hash_remove(struct hash *table, struct hash_link *link);

/* The first link with this code, and the ones after it. */
struct hash_link *hash_find(const struct hash *table, uint64_t code);
struct hash_link *hash_find_next(const struct hash_link *link);

#define hash_each_match(at, table, code) \
	for (struct hash_link *at = hash_find(table, code); at; at = hash_find_next(at))

/* In no particular order; with NULL, the first. The table must not change meanwhile. */
struct hash_link *hash_after(const struct hash *table, const struct hash_link *link);

#define hash_each(at, table) \
	for (struct hash_link *at = hash_after(table, NULL); at; at = hash_after(table, at))

#endif

#include "util/hash.h"

#include <stdlib.h>

enum {
	MOST_IN_ONLY_BUCKET = 4,
	FIRST_BUCKET_COUNT = 16
};

uint64_t hash_bytes(const void *bytes, size_t size)
{
	const unsigned char *byte = bytes;
	uint64_t code = 0xcbf29ce484222325u; /* FNV-1a */

	for (size_t i = 0; i < size; i++)
		code = (code ^ byte[i]) * 0x100000001b3u;
	return hash_number(code);
}

static struct hash_link **bucket_of(struct hash *table, uint64_t code)
{
	return table->buckets ? &table->buckets[code & table->mask] : &table->only_bucket;
}

static void push(struct hash *table, struct hash_link *link)
{
	struct hash_link **bucket = bucket_of(table, link->code);

	link->next = *bucket;
	*bucket = link;
}

static void grow(struct hash *table)
{
	size_t size = table->buckets ? (table->mask + 1) * 2 : FIRST_BUCKET_COUNT;
	struct hash bigger = { .mask = size - 1, .count = table->count };

	bigger.buckets = calloc(size, sizeof(struct hash_link *));
	if (!bigger.buckets)
		return;
	for (size_t i = 0; i <= table->mask; i++) {
		for (struct hash_link *link = *bucket_of(table, i), *next; link; link = next) {
			next = link->next;
			push(&bigger, link);
		}
	}
	free(table->buckets);
	*table = bigger;
}

void hash_insert(struct hash *table, struct hash_link *link, uint64_t code)
{
	if (table->count >= MOST_IN_ONLY_BUCKET && table->count > table->mask)
		grow(table);
	link->code = code;
	push(table, link);
	table->count++;
}

void hash_remove(struct hash *table, struct hash_link *link)
{
	struct hash_link **at = bucket_of(table, link->code);

	while (*at != link)
		at = &(*at)->next;
	*at = link->next;
	if (--table->count == 0) {
		free(table->buckets);
		*table = (struct hash){ 0 };
	}
}

static struct hash_link *first_with(struct hash_link *link, uint64_t code)
{
	while (link && link->code != code)
		link = link->next;
	return link;
}

struct hash_link *hash_find(const struct hash *table, uint64_t code)
{
	return first_with(table->buckets ? table->buckets[code & table->mask] : table->only_bucket,
			  code);
}

struct hash_link *hash_find_next(const struct hash_link *link)
{
	return first_with(link->next, link->code);
}

struct hash_link *hash_after(const struct hash *table, const struct hash_link *link)
{
	if (link && link->next)
		return link->next;
	if (!table->buckets)
		return link ? NULL : table->only_bucket;
	for (size_t i = link ? (link->code & table->mask) + 1 : 0; i <= table->mask; i++)
		if (table->buckets[i])
			return table->buckets[i];
	return NULL;
}

/* Lists, hash tables and sets of ranges. */
#include <string.h>

#include "tests/unit/util/suites.h"
#include "util/hash.h"
#include "util/list.h"
#include "util/ranges.h"

struct item {
	char letter;
	struct list link;
};

static const char *spelling(const struct list *head)
{
	static char text[8];
	size_t length = 0;

	list_each(at, head) {
		CHECK(at->next->prev == at);
		text[length++] = container_of(at, struct item, link)->letter;
	}
	text[length] = '\0';
	return text;
}

static void lists_keep_their_order(void)
{
	struct item items[] = { { .letter = 'a' }, { .letter = 'b' }, { .letter = 'c' } };
	struct list head, taken;

	list_init(&head);
	CHECK(!list_pop(&head));
	list_remove(&items[0].link);
	for (size_t i = 0; i < ARRAY_SIZE(items); i++)
		list_append(&head, &items[i].link);
	list_move_to_end(&head, &items[0].link);
	list_take_all(&taken, &head);
	CHECK(list_empty(&head));
	CHECK_TEXT(spelling(&taken), "bca");
	CHECK(list_pop(&taken) == &items[1].link && !list_linked(&items[1].link));
	list_each_safe(at, &taken)
		list_move_to_end(&head, at);
	CHECK_TEXT(spelling(&head), "ca");
	CHECK(list_empty(&taken));
}

static unsigned count_matches(const struct hash *table, uint64_t code)
{
	unsigned count = 0;

	hash_each_match(at, table, code)
		count++;
	return count;
}

static void a_hash_table_grows_and_ends_owning_nothing(void)
{
	enum {
		CODES = 500
	};
	static struct hash_link links[2 * CODES];
	struct hash table = { 0 };

	for (size_t i = 0; i < ARRAY_SIZE(links); i++) {
		CHECK_NUMBER(count_matches(&table, hash_number(i % CODES)), i / CODES);
		hash_insert(&table, &links[i], hash_number(i % CODES));
	}
	CHECK(table.mask >= CODES);
	for (size_t i = 0; i < ARRAY_SIZE(links); i++) {
		hash_remove(&table, &links[i]);
		CHECK_NUMBER(count_matches(&table, hash_number(i % CODES)), i < CODES);
	}
	CHECK(table.count == 0 && !table.buckets);
}

/* Stored file ids depend on these. */
static void hash_codes_never_change(void)
{
	CHECK_NUMBER(hash_number(0x9e3779b97f4a7c15u), 0xe220a8397b1dcdafu);
	CHECK_NUMBER(hash_more(1, 0), 0xe220a8397b1dcdafu);
	CHECK_NUMBER(hash_bytes("foobar", 6), hash_number(0x85944171f73967e8u));
}

static uint64_t bits_between(uint64_t start, uint64_t end)
{
	return (UINT64_C(1) << end) - (UINT64_C(1) << start);
}

static void check_against_bitmap(const struct ranges *set, uint64_t bitmap)
{
	unsigned wrong_overlaps = 0, wrong_covers = 0;

	CHECK_NUMBER(set->bytes, __builtin_popcountll(bitmap));
	CHECK_NUMBER(set->count, __builtin_popcountll(bitmap & ~(bitmap << 1)));
	for (uint64_t start = 0; start < 63; start++) {
		for (uint64_t end = start; end < 63; end++) {
			uint64_t asked = bits_between(start, end);

			wrong_overlaps += ranges_overlap(set, start, end) != !!(bitmap & asked);
			wrong_covers += ranges_cover(set, start, end) != !(asked & ~bitmap);
		}
	}
	CHECK_NUMBER(wrong_overlaps, 0);
	CHECK_NUMBER(wrong_covers, 0);
}

static void ranges_agree_with_a_bitmap(void)
{
	struct ranges set = { 0 };
	uint64_t bitmap = 0;

	for (int i = 1; i <= 1000; i++) {
		uint64_t start = random_below(50), end = start + random_below(i % 5 ? 4 : 12);

		CHECK(ranges_add(&set, start, end));
		bitmap |= bits_between(start, end);
		check_against_bitmap(&set, bitmap);
		if (i % 25 == 0) {
			ranges_clear(&set);
			bitmap = 0;
		}
	}
}

CU_TestInfo container_tests[] = {
	TEST(lists_keep_their_order),
	TEST(a_hash_table_grows_and_ends_owning_nothing),
	TEST(hash_codes_never_change),
	TEST(ranges_agree_with_a_bitmap),
	CU_TEST_INFO_NULL,
};

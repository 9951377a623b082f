#include <stdlib.h>

#include "tests/unit/smb/suites.h"
#include "util/text.h"

uint8_t *exact_copy(const void *bytes, size_t size)
{
	static uint8_t *copies[64];
	static size_t count;
	/* An empty copy is the end of a block, since malloc(0) may give a byte or nothing. */
	uint8_t *copy = malloc(MAX(size, 1)), **slot = &copies[count++ % ARRAY_SIZE(copies)];

	REQUIRE(copy);
	if (size > 0)
		memcpy(copy, bytes, size);
	free(*slot);
	*slot = copy;
	return size > 0 ? copy : copy + 1;
}

struct reader cut(struct reader whole, size_t size)
{
	return reader_of(exact_copy(whole.at, size), size);
}

struct reader damaged(struct reader whole, size_t at, uint8_t bits)
{
	uint8_t *copy = exact_copy(whole.at, whole.left);

	copy[at] ^= bits;
	return reader_of(copy, whole.left);
}

struct reader from_hex(const char *hex)
{
	struct writer bytes = { 0 };

	for (; *hex; hex++) {
		if (*hex == ' ')
			continue;
		REQUIRE(text_hex_digit(hex[0]) >= 0 && text_hex_digit(hex[1]) >= 0);
		put_u8(&bytes, text_hex_digit(hex[0]) * 16 + text_hex_digit(hex[1]));
		hex++;
	}
	return drain(&bytes);
}

struct reader drain(struct writer *writer)
{
	struct reader copy = cut(reader_of(writer->bytes, writer->size), writer->size);

	CHECK(!writer->bad);
	writer_free(writer);
	return copy;
}

bool same_bytes(struct reader a, struct reader b)
{
	return !a.bad && !b.bad && a.left == b.left &&
	       (a.left == 0 || memcmp(a.at, b.at, a.left) == 0);
}

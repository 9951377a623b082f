#include "vfs/fold.h"

#include <string.h>
#include <utf8proc.h>

#include "util/text.h"
#include "vfs/vfs.h"

enum {
	/* Decomposing makes at most three code points of two bytes. */
	MOST_POINTS = 2 * NAME_MAX,
	RAW_BYTE = 0x110000, /* plus the byte: beyond Unicode */
};

struct folded {
	size_t length;
	bool is_unicode; /* and not just ASCII */
	int32_t points[MOST_POINTS];
};

static void fold_case(const char *name, struct folded *out)
{
	const uint8_t *bytes = (const uint8_t *)name;
	size_t size = strnlen(name, MOST_POINTS);
	bool is_ascii = true;

	for (size_t i = 0; i < size; i++) {
		int32_t byte = bytes[i];

		is_ascii &= byte < 0x80;
		if (byte >= 'a' && byte <= 'z')
			byte -= 'a' - 'A';
		out->points[i] = byte < 0x80 ? byte : RAW_BYTE + byte;
	}
	out->length = size;
	out->is_unicode = !is_ascii && text_is_utf8(name, size);
	if (!out->is_unicode)
		return;
	out->length = 0;
	for (size_t at = 0; at < size;) {
		int32_t point;

		at += (size_t)utf8proc_iterate(bytes + at, (utf8proc_ssize_t)(size - at), &point);
		out->points[out->length++] = utf8proc_toupper(point);
	}
}

static int32_t upper_case(int32_t point, void *unused)
{
	return utf8proc_toupper(point);
}

/* Upper case first, to agree with fold_case(); and again, for letters that had none composed. */
static void fold_form(const char *name, struct folded *out)
{
	utf8proc_ssize_t length;

	fold_case(name, out);
	if (!out->is_unicode)
		return;
	length =
		utf8proc_decompose_custom((const uint8_t *)name, 0, out->points, MOST_POINTS,
					  UTF8PROC_NULLTERM | UTF8PROC_DECOMPOSE, upper_case, NULL);
	if (length < 0 || length > MOST_POINTS) {
		fold_case(name, out);
		return;
	}
	out->length = (size_t)length;
	for (size_t i = 0; i < out->length; i++)
		out->points[i] = utf8proc_toupper(out->points[i]);
}

static bool same_when(void (*fold)(const char *, struct folded *), const char *a, const char *b)
{
	struct folded x, y;

	fold(a, &x);
	fold(b, &y);
	return x.length == y.length &&
	       memcmp(x.points, y.points, x.length * sizeof(x.points[0])) == 0;
}

bool same_but_for_case(const char *a, const char *b)
{
	return same_when(fold_case, a, b);
}

bool same_but_for_form(const char *a, const char *b)
{
	return same_when(fold_form, a, b);
}

static uint64_t code_of(const struct folded *folded, uint64_t code)
{
	for (size_t i = 0; i < folded->length; i++)
		code = hash_more(code, (uint64_t)folded->points[i]);
	return code;
}

uint64_t code_of_any_form(const char *name, uint64_t seed)
{
	struct folded folded;

	fold_form(name, &folded);
	return code_of(&folded, seed);
}

uint64_t vfs_name_code(const char *name)
{
	struct folded folded;

	fold_case(name, &folded);
	return code_of(&folded, 1);
}

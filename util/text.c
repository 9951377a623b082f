#include "util/text.h"

#include <ctype.h>
#include <stdlib.h>
#include <string.h>
#include <utf8proc.h>

#include "util/macros.h"

bool text_copy(char *to, size_t size, const char *from)
{
	size_t length = strnlen(from, size - 1);
	bool fits = from[length] == '\0';

	memmove(to, from, length);
	to[length] = '\0';
	return fits;
}

char *text_trim(char *text)
{
	size_t length = strlen(text);

	while (length > 0 && isspace((unsigned char)text[length - 1]))
		text[--length] = '\0';
	while (isspace((unsigned char)*text))
		text++;
	return text;
}

/* Returns the character's size. A byte that is not UTF-8 counts as one, with a code of -1. */
static size_t next_character(const char *text, size_t left, int32_t *code)
{
	utf8proc_ssize_t size =
		utf8proc_iterate((const uint8_t *)text, (utf8proc_ssize_t)left, code);

	if (size > 0)
		return (size_t)size;
	*code = -1;
	return 1;
}

bool text_is_utf8(const char *text, size_t length)
{
	int32_t code = 0;

	for (size_t at = 0; at < length && code >= 0;)
		at += next_character(text + at, length - at, &code);
	return code >= 0;
}

static char *folded(const char *text)
{
	utf8proc_uint8_t *out = NULL;

	utf8proc_map((const uint8_t *)text, 0, &out,
		     UTF8PROC_NULLTERM | UTF8PROC_STABLE | UTF8PROC_COMPOSE | UTF8PROC_CASEFOLD);
	return (char *)out;
}

bool text_same_name(const char *a, const char *b)
{
	char *folded_a = folded(a), *folded_b = folded(b);
	bool same = folded_a && folded_b ? strcmp(folded_a, folded_b) == 0 : strcmp(a, b) == 0;

	free(folded_a);
	free(folded_b);
	return same;
}

size_t text_prefix_length(const char *text, size_t limit)
{
	size_t length = strnlen(text, limit);

	while (length > 0 && ((unsigned char)text[length] & 0xc0) == 0x80)
		length--;
	return length;
}

static bool is_harmless(int32_t code)
{
	bool control = code < 0x20 || (code >= 0x7f && code < 0xa0);
	bool layout = (code >= 0x2028 && code <= 0x202e) || (code >= 0x2066 && code <= 0x2069);

	return !control && !layout;
}

bool text_is_name(const char *text, size_t longest)
{
	size_t length = strlen(text);
	int32_t code = 'a';

	for (size_t at = 0; at < length && is_harmless(code);)
		at += next_character(text + at, length - at, &code);
	return length > 0 && length <= longest && is_harmless(code) && text[0] != ' ' &&
	       code != ' ';
}

static size_t print_character(FILE *out, const char *bytes, size_t size, int32_t code)
{
	if (is_harmless(code)) {
		if (out)
			fwrite(bytes, 1, size, out);
		return (size_t)utf8proc_charwidth(code);
	}
	for (size_t i = 0; out && i < size; i++)
		fprintf(out, "\\x%02x", (unsigned char)bytes[i]);
	return 4 * size;
}

size_t text_print(FILE *out, const char *text)
{
	size_t length = strlen(text), width = 0;

	for (size_t at = 0, size; at < length; at += size) {
		int32_t code;

		size = next_character(text + at, length - at, &code);
		width += print_character(out, text + at, size, code);
	}
	return width;
}

void text_print_quoted(FILE *out, const char *bytes, size_t length)
{
	fputc('"', out);
	for (size_t at = 0, size; at < length; at += size) {
		int32_t code;

		size = next_character(bytes + at, length - at, &code);
		if (code == '"' || code == '\\')
			fprintf(out, "\\%c", (char)code);
		else if (code == '\n')
			fputs("\\n", out);
		else
			print_character(out, bytes + at, size, code);
	}
	fputc('"', out);
}

static const char *skip_character(const char *text)
{
	int32_t code;

	return text + next_character(text, strnlen(text, 4), &code);
}

/* Only the last star is ever retried, so the time is at most the product of the lengths. */
bool text_matches(const char *pattern, const char *text)
{
	const char *after_star = NULL, *retry = NULL;

	while (*text) {
		const char *literal = pattern[0] == '\\' && pattern[1] ? pattern + 1 : pattern;

		if (*pattern == '*') {
			after_star = ++pattern;
			retry = text;
		} else if (*pattern == '?') {
			pattern++;
			text = skip_character(text);
		} else if (*literal == *text) {
			pattern = literal + 1;
			text++;
		} else if (after_star) {
			pattern = after_star;
			text = retry = skip_character(retry);
		} else {
			return false;
		}
	}
	return pattern[strspn(pattern, "*")] == '\0';
}

int text_hex_digit(char digit)
{
	if (!isxdigit((unsigned char)digit))
		return -1;
	return digit <= '9' ? digit - '0' : tolower((unsigned char)digit) - 'a' + 10;
}

static size_t edit_distance(const char *a, const char *b)
{
	enum {
		LONGEST = 64
	};
	size_t a_length = strnlen(a, LONGEST), b_length = strnlen(b, LONGEST), row[LONGEST + 1];

	for (size_t j = 0; j <= b_length; j++)
		row[j] = j;
	for (size_t i = 1; i <= a_length; i++) {
		size_t diagonal = row[0];

		row[0] = i;
		for (size_t j = 1; j <= b_length; j++) {
			size_t replace = diagonal + (a[i - 1] != b[j - 1]);
			size_t add_or_drop = MIN(row[j], row[j - 1]) + 1;

			diagonal = row[j];
			row[j] = MIN(replace, add_or_drop);
		}
	}
	return row[b_length];
}

void nearest_offer(struct nearest *nearest, const char *candidate)
{
	size_t distance = edit_distance(nearest->word, candidate);

	if (!nearest->best || distance < nearest->distance) {
		nearest->best = candidate;
		nearest->distance = distance;
	}
}

/* Text that comes from people or peers. */
#ifndef UTIL_TEXT_H
#define UTIL_TEXT_H

#include <stdbool.h>
#include <stddef.h>
#include <stdio.h>

/* Returns false, leaving `to` cut short, if `from` does not fit. */
bool text_copy(char *to, size_t size, const char *from);

/* Cuts white space off the end, in place, and returns the first character that is not white. */
char *text_trim(char *text);

bool text_is_utf8(const char *text, size_t length);

/* 1 to `longest` bytes of UTF-8, with no control character and no space at either end. */
bool text_is_name(const char *text, size_t longest);

/* Equal but for case and Unicode normal form. */
bool text_same_name(const char *a, const char *b);

/* The longest prefix of at most `limit` bytes that does not end inside a UTF-8 character. */
size_t text_prefix_length(const char *text, size_t limit);

/*
 * Prints control characters, direction overrides and bytes that are not UTF-8 as \xNN, so that
 * the text cannot steer a terminal or forge a line of a log. `out` may be NULL.
 * Returns the width in columns.
 */
size_t text_print(FILE *out, const char *text);

/* As text_print(), between double quotes, and so that the bytes can be read back exactly. */
void text_print_quoted(FILE *out, const char *bytes, size_t length);

/* Matches `*` and `?`, the latter to one character. A backslash quotes the next one. */
bool text_matches(const char *pattern, const char *text);

/* The value of a hexadecimal digit, or -1. */
int text_hex_digit(char digit);

/* Finds the likeliest meaning of a misspelt word: start with only `word` set, then offer each. */
struct nearest {
	const char *word;
	const char *best;
	size_t distance;
};

void nearest_offer(struct nearest *nearest, const char *candidate);

#endif

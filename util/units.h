/* Values as people write them. Each parser takes the whole string or fails. */
#ifndef UTIL_UNITS_H
#define UTIL_UNITS_H

#include <stdbool.h>
#include <stdint.h>

bool parse_number(const char *text, uint64_t *number);

/* "35s", "1.5 min", "200ms". A bare number is seconds. */
bool parse_duration_ms(const char *text, uint64_t *ms);

/* "256M", "4 KiB". The units are powers of 1024. A bare number is bytes. */
bool parse_size(const char *text, uint64_t *bytes);

/* yes, on, true, 1 and their opposites, in any case. */
bool parse_switch(const char *text, bool *on);

/* Lowers the case and turns spaces and underscores into one hyphen, in place. */
void normalise_key(char *key);

struct size_text {
	char text[16];
};

struct size_text format_size(uint64_t bytes);

#endif

/* What the programs add to Jansson: any bytes as a string, and a table for people. */
#ifndef UTIL_JSON_H
#define UTIL_JSON_H

#include <jansson.h>
#include <stddef.h>
#include <stdio.h>
#include <time.h>

/* JSON has only Unicode, so text that is not UTF-8 is given as text_print() shows it. */
json_t *json_text(const char *text);

/* RFC 3339, in UTC, with nanoseconds. */
json_t *json_time(struct timespec time);

/* Prints one line of standard output, and releases the value. */
void json_print_line(json_t *value);

/* Prints a value without JSON's quotes and brackets, or with `out` NULL only measures it. */
size_t json_print_plain(FILE *out, const json_t *value);

/* Prints an array of objects in columns. `fields` ends with NULL. */
void json_print_table(const json_t *rows, const char *const *fields);

/* Prints an object as "name: value" lines. */
void json_print_fields(json_t *object);

#endif

#include "util/json.h"

#include <ctype.h>
#include <stdlib.h>
#include <string.h>

#include "util/macros.h"
#include "util/text.h"

enum {
	MOST_COLUMNS = 16,
	COLUMN_GAP = 2
};

json_t *json_text(const char *text)
{
	char *escaped = NULL;
	json_t *string;
	size_t size;
	FILE *out;

	if (text_is_utf8(text, strlen(text)))
		return json_string_nocheck(text);
	out = open_memstream(&escaped, &size);
	if (!out)
		return NULL;
	text_print(out, text);
	string = fclose(out) == 0 ? json_string(escaped) : NULL;
	free(escaped);
	return string;
}

json_t *json_time(struct timespec time)
{
	char seconds[64];
	struct tm parts;

	if (!gmtime_r(&time.tv_sec, &parts))
		return json_null();
	strftime(seconds, sizeof(seconds), "%Y-%m-%dT%H:%M:%S", &parts);
	return json_sprintf("%s.%09ldZ", seconds, time.tv_nsec);
}

void json_print_line(json_t *value)
{
	json_dumpf(value, stdout, JSON_ENCODE_ANY | JSON_ENSURE_ASCII);
	putchar('\n');
	json_decref(value);
}

static size_t print_scalar(FILE *out, const json_t *value)
{
	char number[32];

	if (json_is_string(value))
		return text_print(out, json_string_value(value));
	if (json_is_boolean(value))
		return text_print(out, json_is_true(value) ? "yes" : "no");
	if (!json_is_integer(value))
		return text_print(out, "-");
	snprintf(number, sizeof(number), "%" JSON_INTEGER_FORMAT, json_integer_value(value));
	return text_print(out, number);
}

static size_t print_pairs(FILE *out, const json_t *object)
{
	size_t width = 0;
	const char *name;
	json_t *value;

	json_object_foreach((json_t *)object, name, value) {
		width += text_print(out, width ? ", " : "");
		width += text_print(out, name);
		width += text_print(out, " ");
		width += print_scalar(out, value);
	}
	return width;
}

size_t json_print_plain(FILE *out, const json_t *value)
{
	size_t width = 0;

	if (json_object_size(value) > 0)
		return print_pairs(out, value);
	if (json_array_size(value) == 0)
		return print_scalar(out, value);
	for (size_t i = 0; i < json_array_size(value); i++) {
		width += text_print(out, i ? ", " : "");
		width += print_scalar(out, json_array_get(value, i));
	}
	return width;
}

static void end_cell(size_t width, size_t column_width, const char *next_field)
{
	if (next_field)
		printf("%*s", (int)(column_width - width + COLUMN_GAP), "");
	else
		putchar('\n');
}

void json_print_table(const json_t *rows, const char *const *fields)
{
	size_t widths[MOST_COLUMNS], columns = 0;

	for (; columns < MOST_COLUMNS && fields[columns]; columns++) {
		const char *field = fields[columns];

		widths[columns] = strlen(field);
		for (size_t r = 0; r < json_array_size(rows); r++) {
			size_t width = json_print_plain(
				NULL, json_object_get(json_array_get(rows, r), field));

			widths[columns] = MAX(widths[columns], width);
		}
		for (const char *letter = field; *letter; letter++)
			putchar(toupper((unsigned char)*letter));
		end_cell(strlen(field), widths[columns], fields[columns + 1]);
	}
	for (size_t r = 0; r < json_array_size(rows); r++) {
		for (size_t c = 0; c < columns; c++) {
			const json_t *cell = json_object_get(json_array_get(rows, r), fields[c]);

			end_cell(json_print_plain(stdout, cell), widths[c], fields[c + 1]);
		}
	}
}

void json_print_fields(json_t *object)
{
	size_t widest = 0;
	const char *name;
	json_t *value;

	json_object_foreach(object, name, value)
		widest = MAX(widest, strlen(name));
	json_object_foreach(object, name, value) {
		size_t width = text_print(stdout, name);

		putchar(':');
		end_cell(MIN(width, widest), widest, name);
		json_print_plain(stdout, value);
		putchar('\n');
	}
}

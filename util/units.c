#include "util/units.h"

#include <ctype.h>
#include <stdio.h>
#include <string.h>
#include <strings.h>

#include "util/macros.h"

struct unit {
	const char *names[6];
	uint64_t factor;
};

static const struct unit durations[] = {
	{ { "ms", "msec", "milliseconds" }, 1 },
	{ { "", "s", "sec", "secs", "second", "seconds" }, 1000 },
	{ { "m", "min", "minute", "minutes" }, 60000 },
	{ { "h", "hour", "hours" }, 3600000 },
	{ { "d", "day", "days" }, 86400000 },
};

static const struct unit sizes[] = {
	{ { "", "b" }, 1 },
	{ { "k", "kb", "kib" }, UINT64_C(1) << 10 },
	{ { "m", "mb", "mib" }, UINT64_C(1) << 20 },
	{ { "g", "gb", "gib" }, UINT64_C(1) << 30 },
	{ { "t", "tb", "tib" }, UINT64_C(1) << 40 },
};

static const struct unit switches[] = {
	{ { "no", "off", "false", "0" }, 0 },
	{ { "yes", "on", "true", "1" }, 1 },
};

static const struct unit *find_unit(const struct unit *units, size_t count, const char *name)
{
	for (size_t i = 0; i < count; i++)
		for (size_t n = 0; n < ARRAY_SIZE(units[i].names) && units[i].names[n]; n++)
			if (strcasecmp(units[i].names[n], name) == 0)
				return &units[i];
	return NULL;
}

/* Returns what follows the digits; NULL if there are none, or too many. */
static const char *read_digits(const char *text, uint64_t *number)
{
	if (!isdigit((unsigned char)*text))
		return NULL;
	for (*number = 0; isdigit((unsigned char)*text); text++)
		if (__builtin_mul_overflow(*number, 10, number) ||
		    __builtin_add_overflow(*number, *text - '0', number))
			return NULL;
	return text;
}

bool parse_number(const char *text, uint64_t *number)
{
	text = read_digits(text, number);
	return text && *text == '\0';
}

static bool parse_quantity(const char *text, const struct unit *units, size_t count,
			   uint64_t *value)
{
	uint64_t whole, thousandths = 0;
	const struct unit *unit;

	text = read_digits(text, &whole);
	if (!text)
		return false;
	if (text[0] == '.' && isdigit((unsigned char)text[1])) {
		text++;
		for (uint64_t weight = 100; isdigit((unsigned char)*text); weight /= 10)
			thousandths += weight * (uint64_t)(*text++ - '0');
	}
	unit = find_unit(units, count, text + strspn(text, " \t"));
	return unit && !__builtin_mul_overflow(whole, unit->factor, value) &&
	       !__builtin_add_overflow(*value, thousandths * unit->factor / 1000, value);
}

bool parse_duration_ms(const char *text, uint64_t *ms)
{
	return parse_quantity(text, durations, ARRAY_SIZE(durations), ms);
}

bool parse_size(const char *text, uint64_t *bytes)
{
	return parse_quantity(text, sizes, ARRAY_SIZE(sizes), bytes);
}

bool parse_switch(const char *text, bool *on)
{
	const struct unit *found = find_unit(switches, ARRAY_SIZE(switches), text);

	if (found)
		*on = found->factor != 0;
	return found != NULL;
}

void normalise_key(char *key)
{
	char *out = key;

	for (const char *in = key; *in; in++) {
		if (!strchr(" \t_-", *in))
			*out++ = (char)tolower((unsigned char)*in);
		else if (out > key && out[-1] != '-')
			*out++ = '-';
	}
	if (out > key && out[-1] == '-')
		out--;
	*out = '\0';
}

struct size_text format_size(uint64_t bytes)
{
	const char *prefix = "KMGTPE";
	double scaled = (double)bytes / 1024;
	struct size_text out;

	for (; scaled >= 1023.95; prefix++) /* would be rounded to 1024.0 */
		scaled /= 1024;
	if (bytes < 1024)
		snprintf(out.text, sizeof(out.text), "%u B", (unsigned)bytes);
	else
		snprintf(out.text, sizeof(out.text), "%.1f %ciB", scaled, *prefix);
	return out;
}

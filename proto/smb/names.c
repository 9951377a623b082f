#include "proto/smb/names.h"

#include <strings.h>
#include <utf8proc.h>

#include "util/macros.h"

/*
 * The private-use code points are those of Services for Macintosh, which macOS and Linux use too:
 * ESCAPE plus a control character, then `forbidden` in its order, a final space and a final dot.
 * ESCAPE plus a byte from 0x80 up is our own addition.
 */
enum {
	ESCAPE = 0xf000,
	FIRST_FORBIDDEN = 0xf020,
	FINAL_SPACE = 0xf028,
	FINAL_DOT = 0xf029,
	HIGH_SURROGATE = 0xd800,
	LOW_SURROGATE = 0xdc00,
	PAST_SURROGATES = 0xe000,
	FIRST_PAIR = 0x10000,
	REPLACEMENT = 0xfffd,
	SHARP_S = 0xdf
};

static const char forbidden[] = "\"*:<>?\\|";

/* The character's place in `forbidden`, or -1. */
static int forbidden_index(uint32_t point)
{
	static const uint8_t places[128] = { ['"'] = 1, ['*'] = 2, [':'] = 3,  ['<'] = 4,
					     ['>'] = 5, ['?'] = 6, ['\\'] = 7, ['|'] = 8 };

	return point < ARRAY_SIZE(places) ? places[point] - 1 : -1;
}

static bool is_separator(uint32_t point)
{
	return point == '\\' || point == '/';
}

static bool is_dots(const char *name, size_t size)
{
	return (size == 1 || size == 2) && name[0] == '.' && name[size - 1] == '.';
}

/* The byte that a code point stands for, or 0 if it stands for itself. */
static uint8_t escaped_byte(uint32_t point)
{
	if (point <= ESCAPE || point > ESCAPE + 0xff)
		return 0;
	if (point < FIRST_FORBIDDEN || point >= ESCAPE + 0x80)
		return (uint8_t)(point - ESCAPE);
	if (point < FINAL_SPACE)
		return (uint8_t)forbidden[point - FIRST_FORBIDDEN];
	if (point == FINAL_SPACE)
		return ' ';
	return point == FINAL_DOT ? '.' : 0;
}

uint16_t utf16_upper(uint16_t unit)
{
	int32_t upper;

	if (unit < 0x80)
		return unit >= 'a' && unit <= 'z' ? unit - ('a' - 'A') : unit;
	upper = utf8proc_toupper(unit);
	if (unit == SHARP_S || upper >= FIRST_PAIR || utf8proc_tolower(upper) != unit)
		return unit;
	return (uint16_t)upper;
}

/* Returns 0 for a zero, an odd byte, or half of a pair. */
static uint32_t take_point(struct reader *utf16)
{
	uint32_t high = take_u16(utf16), low;

	if (high < HIGH_SURROGATE || high >= PAST_SURROGATES)
		return high;
	low = take_u16(utf16);
	if (high >= LOW_SURROGATE || low < LOW_SURROGATE || low >= PAST_SURROGATES)
		return 0;
	return FIRST_PAIR + ((high - HIGH_SURROGATE) << 10) + (low - LOW_SURROGATE);
}

/* Adds UTF-8 at `*size`, leaving room for a zero. */
static bool append_point(char *text, size_t room, size_t *size, uint32_t point)
{
	uint8_t bytes[4];
	size_t count;

	if (point < 0x80 && *size + 1 < room) {
		text[(*size)++] = (char)point;
		return true;
	}
	count = (size_t)utf8proc_encode_char((int32_t)point, bytes);
	if (*size + count >= room)
		return false;
	memcpy(text + *size, bytes, count);
	*size += count;
	return true;
}

bool utf16_decode(struct reader utf16, char *text, size_t room)
{
	size_t size = 0;

	if (room == 0)
		return false;
	while (utf16.left > 0 && !utf16.bad) {
		uint32_t point = take_point(&utf16);

		if (point == 0 || !append_point(text, room, &size, point))
			utf16.bad = true;
	}
	text[utf16.bad ? 0 : size] = '\0';
	return !utf16.bad;
}

/* Reads one character of UTF-8 and returns its size, or 0 if there is none. */
static size_t next_point(const char *text, size_t size, uint32_t *point)
{
	int32_t found;
	utf8proc_ssize_t used;

	*point = (uint8_t)text[0];
	if (*point < 0x80)
		return 1;
	used = utf8proc_iterate((const uint8_t *)text, (utf8proc_ssize_t)size, &found);
	if (used <= 0)
		return 0;
	*point = (uint32_t)found;
	return (size_t)used;
}

static size_t store_unit(uint8_t *utf16, uint32_t unit)
{
	utf16[0] = (uint8_t)unit;
	utf16[1] = (uint8_t)(unit >> 8);
	return 2;
}

static size_t store_point(uint8_t *utf16, uint32_t point)
{
	if (point < FIRST_PAIR)
		return store_unit(utf16, point);
	store_unit(utf16, HIGH_SURROGATE + ((point - FIRST_PAIR) >> 10));
	return 2 + store_unit(utf16 + 2, LOW_SURROGATE + (point & 0x3ff));
}

/* An encoder needs room for one unit for each byte, and returns how many bytes it stored. */
typedef size_t encoder(const char *text, size_t size, uint8_t *utf16);

static size_t encode_text(const char *text, size_t size, uint8_t *utf16)
{
	size_t stored = 0;

	for (size_t at = 0; at < size;) {
		uint32_t point;
		size_t used = next_point(text + at, size - at, &point);

		stored += store_point(utf16 + stored, used > 0 ? point : REPLACEMENT);
		at += MAX(used, 1);
	}
	return stored;
}

static size_t encode_name(const char *name, size_t size, uint8_t *utf16)
{
	size_t stored = 0;

	for (size_t at = 0; at < size;) {
		uint32_t point;
		size_t used = next_point(name + at, size - at, &point);

		/* The rest of an escaped character is not UTF-8, and so is escaped in its turn. */
		if (used == 0 || point < ' ' || escaped_byte(point)) {
			point = ESCAPE + (uint8_t)name[at];
			used = 1;
		} else if (forbidden_index(point) >= 0) {
			point = FIRST_FORBIDDEN + (uint32_t)forbidden_index(point);
		} else if (at + 1 == size && point == ' ') {
			point = FINAL_SPACE;
		} else if (at + 1 == size && point == '.' && !is_dots(name, size)) {
			point = FINAL_DOT;
		}
		stored += store_point(utf16 + stored, point);
		at += used;
	}
	return stored;
}

static size_t encode_path(const char *path, size_t size, uint8_t *utf16)
{
	size_t stored = 0;

	for (size_t at = 0; at < size; at++) {
		size_t length = strcspn(path + at, "/");

		stored += encode_name(path + at, length, utf16 + stored);
		at += length;
		if (at < size)
			stored += store_unit(utf16 + stored, '\\');
	}
	return stored;
}

static size_t put_encoded(struct writer *out, const char *text, encoder *encode)
{
	size_t size = strlen(text), stored;
	uint8_t *room = put_room(out, 2 * size);

	if (!room)
		return 0;
	stored = encode(text, size, room);
	out->size -= 2 * size - stored;
	return stored;
}

size_t put_utf16(struct writer *out, const char *text)
{
	return put_encoded(out, text, encode_text);
}

size_t put_file_name(struct writer *out, const char *name)
{
	return put_encoded(out, name, encode_name);
}

size_t put_file_path(struct writer *out, const char *path)
{
	return put_encoded(out, path, encode_path);
}

/* Takes what comes before either of two units, and then that unit, which is 0 at the end. */
static struct reader take_until(struct reader *utf16, uint16_t one, uint16_t other, uint16_t *found)
{
	struct reader start = *utf16;

	while (utf16->left > 0 && !utf16->bad) {
		*found = take_u16(utf16);
		if (*found == one || *found == other)
			return reader_part(start, 0, start.left - utf16->left - 2);
	}
	*found = 0;
	return start;
}

/* Returns the name's size, without a zero, or 0 if it is not valid. */
static size_t decode_name(struct reader utf16, char name[NAME_MAX + 1])
{
	size_t size = 0;
	bool has_escape = false;

	while (utf16.left > 0) {
		uint32_t point = take_point(&utf16);
		uint8_t byte = escaped_byte(point);

		if (point < ' ' || forbidden_index(point) >= 0 || size == NAME_MAX)
			return 0;
		if (byte) {
			name[size++] = (char)byte;
			has_escape = true;
		} else if (!append_point(name, NAME_MAX + 1, &size, point)) {
			return 0;
		}
	}
	return has_escape && is_dots(name, size) ? 0 : size;
}

/* Follows one component from the first `*size` bytes of `path`. */
static enum path_result follow(struct reader component, char path[PATH_MAX], size_t *size)
{
	char name[NAME_MAX + 1];
	size_t length = decode_name(component, name);

	if (length == 0)
		return PATH_INVALID_NAME;
	if (!is_dots(name, length)) {
		if (*size + (*size > 0) + length >= PATH_MAX)
			return PATH_INVALID_NAME;
		if (*size > 0)
			path[(*size)++] = '/';
		memcpy(path + *size, name, length);
		*size += length;
	} else if (length == 2) {
		const char *slash = memrchr(path, '/', *size);

		if (*size == 0)
			return PATH_LEADS_OUT;
		*size = slash ? (size_t)(slash - path) : 0;
	}
	path[*size] = '\0';
	return PATH_VALID;
}

/* What follows the first colon: NAME, NAME:TYPE or :TYPE. [MS-FSCC] 2.1.5.3 and 2.1.5.4. */
static bool parse_stream(struct reader utf16, struct smb_path *parsed)
{
	char type[sizeof("$INDEX_ALLOCATION")];
	uint16_t colon;
	struct reader name = take_until(&utf16, ':', ':', &colon);

	if (!utf16_decode(name, parsed->stream, sizeof(parsed->stream)) ||
	    strpbrk(parsed->stream, "\\/") || !utf16_decode(utf16, type, sizeof(type)))
		return false;
	parsed->names_data = colon ? strcasecmp(type, "$DATA") == 0 : name.left > 0;
	parsed->names_directory = strcasecmp(type, "$INDEX_ALLOCATION") == 0 &&
				  (name.left == 0 || strcasecmp(parsed->stream, "$I30") == 0);
	if (parsed->names_directory)
		parsed->stream[0] = '\0';
	return parsed->names_data || parsed->names_directory;
}

enum path_result smb_path_parse(struct reader utf16, struct smb_path *parsed)
{
	struct reader path;
	uint16_t colon, separator = 0;
	size_t size = 0;

	parsed->path[0] = parsed->stream[0] = '\0';
	parsed->names_data = parsed->names_directory = false;
	if (utf16.bad || utf16.left % 2 != 0)
		return PATH_INVALID_NAME;
	path = take_until(&utf16, ':', ':', &colon);
	while (path.left > 0) {
		struct reader component = take_until(&path, '\\', '/', &separator);
		enum path_result result =
			component.left > 0 ? follow(component, parsed->path, &size) : PATH_VALID;

		if (result != PATH_VALID)
			return result;
	}
	parsed->names_directory = separator != 0;
	return !colon || parse_stream(utf16, parsed) ? PATH_VALID : PATH_INVALID_NAME;
}

bool smb_pattern_parse(struct reader utf16, struct smb_pattern *pattern)
{
	static const uint16_t with_any_extension[] = { '*', '.', '*' };

	pattern->length = 0;
	pattern->has_wildcards = false;
	if (utf16.bad || utf16.left % 2 != 0 || utf16.left / 2 > ARRAY_SIZE(pattern->units))
		return false;
	while (utf16.left > 0) {
		uint16_t unit = take_u16(&utf16);

		if (is_separator(unit))
			return false;
		if (unit == '*' || unit == '?' || unit == '<' || unit == '>' || unit == '"')
			pattern->has_wildcards = true;
		pattern->units[pattern->length++] = utf16_upper(unit);
	}
	/* "*.*" matches names without a dot too. */
	if (pattern->length == 0 ||
	    (pattern->length == ARRAY_SIZE(with_any_extension) &&
	     memcmp(pattern->units, with_any_extension, sizeof(with_any_extension)) == 0)) {
		pattern->units[0] = '*';
		pattern->length = 1;
		pattern->has_wildcards = true;
	}
	return true;
}

/* Whether a unit of a pattern may match nothing before `next`, which is 0 at the name's end. */
static bool matches_nothing(uint16_t wanted, uint16_t next)
{
	return wanted == '*' || wanted == '<' || (wanted == '>' && (next == '.' || next == 0)) ||
	       (wanted == '"' && next == 0);
}

static bool matches_one(uint16_t wanted, uint16_t next)
{
	return wanted == next || wanted == '?' || (wanted == '>' && next != '.') ||
	       (wanted == '"' && next == '.');
}

/*
 * `reached[i]` says that the first i units of the pattern match the name so far. Moves that on
 * by one unit of the name, and returns whether a match is still possible.
 */
static bool advance(const struct smb_pattern *pattern, bool *reached, uint16_t next,
		    bool is_last_dot)
{
	bool skipped = false, consumed = false, is_alive = false;

	for (size_t i = 0; i < pattern->length; i++) {
		uint16_t wanted = pattern->units[i];
		bool here = reached[i] || skipped;

		reached[i] =
			consumed || (here && (wanted == '*' || (wanted == '<' && !is_last_dot)));
		is_alive |= reached[i];
		skipped = here && matches_nothing(wanted, next);
		consumed = here && matches_one(wanted, next);
	}
	reached[pattern->length] = consumed;
	return is_alive || consumed;
}

bool smb_pattern_matches(const struct smb_pattern *pattern, const char *name)
{
	uint8_t encoded[2 * NAME_MAX];
	bool reached[NAME_MAX + 1];
	struct reader units;
	size_t size, dots = 0;

	if (pattern->length == 1 && pattern->units[0] == '*')
		return true;
	size = strlen(name);
	if (size > NAME_MAX)
		return false;
	units = reader_of(encoded, encode_name(name, size, encoded));
	for (struct reader rest = units; rest.left > 0;)
		dots += take_u16(&rest) == '.';
	memset(reached, 0, pattern->length + 1);
	reached[0] = true;
	while (units.left > 0) {
		uint16_t next = utf16_upper(take_u16(&units));

		if (!advance(pattern, reached, next, next == '.' && --dots == 0))
			return false;
	}
	for (size_t i = 0; i < pattern->length; i++)
		reached[i + 1] |= reached[i] && matches_nothing(pattern->units[i], 0);
	return reached[pattern->length];
}

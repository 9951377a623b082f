#include "proto/smb/names.h"

#include "tests/unit/smb/suites.h"

static struct reader wide(const char *text)
{
	struct writer out = { 0 };

	put_utf16(&out, text);
	return drain(&out);
}

static void text_is_strict(void)
{
	static const char *const bad[] = { "61", "0000", "00d8", "00dc", "00d8 6100", "00dc 00d8" };
	char text[8];

	CHECK_HEX(wide("aé\U0001f600"), "6100 e900 3dd8 00de");
	CHECK_HEX(wide("\xff"), "fdff");
	CHECK(utf16_decode(wide("aé\U0001f600"), text, 8));
	CHECK_TEXT(text, "aé\U0001f600");
	CHECK(!utf16_decode(wide("aé\U0001f600"), text, 7));
	CHECK(!utf16_decode(wide(""), text, 0));
	for (size_t i = 0; i < ARRAY_SIZE(bad); i++)
		CHECK(!utf16_decode(from_hex(bad[i]), text, sizeof(text)));
}

static void names_are_mapped_as_macos_does(void)
{
	static const char *const cases[][2] = {
		{ "\"*:<>?\\|", "\uf020\uf021\uf022\uf023\uf024\uf025\uf026\uf027" },
		{ "\x01\x1f\x7f", "\uf001\uf01f\x7f" },
		{ "a . ", "a .\uf028" },
		{ "...", "..\uf029" },
		{ ".", "." },
		{ "..", ".." },
		{ "ø\xf8", "ø\uf0f8" },
		{ "\uf022", "\uf0ef\uf080\uf0a2" },
		{ "\uf000\uf02f\uf8ff", "\uf000\uf02f\uf8ff" },
		{ "/a./b:/", "\\a\uf029\\b\uf022\\" },
	};

	for (size_t i = 0; i < ARRAY_SIZE(cases); i++) {
		struct writer out = { 0 };
		size_t size = put_file_path(&out, cases[i][0]);

		in_case("row %zu", i);
		CHECK_NUMBER(size, out.size);
		CHECK(same_bytes(drain(&out), wide(cases[i][1])));
	}
}

static void every_listed_name_opens(void)
{
	static const char bytes[] = "a. :\\*\x01\xef\x80\x82\x83\xa2\xa9\xc3\xed\xa0\xf0\x9f\xff";

	for (int round = 0; round < 20000; round++) {
		char name[NAME_MAX + 1] = "";
		size_t size = round % 100 == 0 ? NAME_MAX : 1 + random_below(8);
		struct writer out = { 0 };
		struct smb_pattern pattern;
		struct smb_path parsed;
		struct reader listed;

		for (size_t i = 0; i < size; i++)
			name[i] = bytes[random_below(sizeof(bytes) - 1)];
		if (!strcmp(name, ".") || !strcmp(name, ".."))
			continue;
		put_file_name(&out, name);
		listed = drain(&out);
		REQUIRE(smb_path_parse(listed, &parsed) == PATH_VALID &&
			!strcmp(parsed.path, name));
		REQUIRE(smb_pattern_parse(listed, &pattern) && !pattern.has_wildcards &&
			smb_pattern_matches(&pattern, name));
	}
}

static void paths_are_parsed(void)
{
	static const struct {
		const char *sent, *path, *stream;
		bool names_data, names_directory;
	} cases[] = {
		{ "", "", "", false, false },
		{ "\\a\\\\b/c", "a/b/c", "", false, false },
		{ "a\\.\\b\\..\\c\\", "a/c", "", false, true },
		{ "a\\..", "", "", false, false },
		{ "a::$dAtA", "a", "", true, false },
		{ "a:\x05?*\n\uf022", "a", "\x05?*\n\uf022", true, false },
		{ ":s:$DATA", "", "s", true, false },
		{ "a::$INDEX_ALLOCATION", "a", "", false, true },
		{ "a:$I30:$INDEX_ALLOCATION", "a", "", false, true },
	};

	for (size_t i = 0; i < ARRAY_SIZE(cases); i++) {
		struct reader sent = wide(cases[i].sent);
		struct smb_path parsed;

		in_case("row %zu", i);
		CHECK_NUMBER(smb_path_parse(sent, &parsed), PATH_VALID);
		CHECK_TEXT(parsed.path, cases[i].path);
		CHECK_TEXT(parsed.stream, cases[i].stream);
		CHECK_NUMBER(parsed.names_data, cases[i].names_data);
		CHECK_NUMBER(parsed.names_directory, cases[i].names_directory);
		for (size_t size = 0; size < sent.left; size++)
			CHECK(smb_path_parse(cut(sent, size), &parsed) != PATH_VALID ||
			      size % 2 == 0);
	}
}

static void bad_paths_are_refused(void)
{
	static const char *const invalid[] = {
		"a*",	      "a?\\b",	    "a|",
		"<",	      "\"",	    "\x01",
		"\uf029",     ".\uf029\\a", "a\\\uf029\uf029",
		"a:",	      "a::",	    "a:s:",
		"a:s:$FOO",   "a:s\\b",	    "a:s/b",
		"a:s:$DATA:", "a*:s",	    "a:s:$INDEX_ALLOCATION",
	};
	struct smb_path parsed;

	for (size_t i = 0; i < ARRAY_SIZE(invalid); i++) {
		in_case("row %zu", i);
		CHECK_NUMBER(smb_path_parse(wide(invalid[i]), &parsed), PATH_INVALID_NAME);
	}
	CHECK_NUMBER(smb_path_parse(from_hex("6100 0000 6100"), &parsed), PATH_INVALID_NAME);
	CHECK_NUMBER(smb_path_parse(from_hex("00d8 5c00 00dc"), &parsed), PATH_INVALID_NAME);
	CHECK_NUMBER(smb_path_parse(wide("..\\..\\.."), &parsed), PATH_LEADS_OUT);
	CHECK_NUMBER(smb_path_parse(wide("a/../../a"), &parsed), PATH_LEADS_OUT);
}

static void lengths_are_bounded(void)
{
	char text[PATH_MAX + 1] = "";
	struct smb_pattern pattern;
	struct smb_path parsed;

	memset(text, 'a', NAME_MAX + 1);
	CHECK_NUMBER(smb_path_parse(wide(text), &parsed), PATH_INVALID_NAME);
	CHECK(!smb_pattern_parse(wide(text), &pattern));
	memset(text, 'a', PATH_MAX);
	for (size_t i = 100; i < PATH_MAX; i += 100)
		text[i] = '\\';
	CHECK_NUMBER(smb_path_parse(wide(text), &parsed), PATH_INVALID_NAME);
	CHECK_NUMBER(smb_path_parse(wide(text + 1), &parsed), PATH_VALID);
}

static void patterns_match(void)
{
	static const struct {
		const char *pattern, *name;
		bool matches;
	} cases[] = {
		{ "", "a", true },
		{ "*.*", "a", true },
		{ "*.TXT", "a.b.txt", true },
		{ "*.txt", "a.txt2", false },
		{ "a?c", "a.c", true },
		{ "a?", "a", false },
		{ "É*", "école", true },
		{ "\uff21", "\uff41", true },
		{ "I", "ı", false },
		{ "<", "abc", true },
		{ "<", "a.c", false },
		{ "<.c", "a.b.c", true },
		{ "<\"", "abc", true },
		{ "a.<", "a.txt", true },
		{ "a>>.c", "ab.c", true },
		{ "a>>", "a", true },
		{ "a>c", "a.c", false },
		{ "a>", "abc", false },
		{ "a\"b", "a.b", true },
		{ "a\"b", "ab", false },
		{ "a\uf022*", "a:b", true },
	};
	struct smb_pattern pattern;

	for (size_t i = 0; i < ARRAY_SIZE(cases); i++) {
		in_case("%s against %s", cases[i].pattern, cases[i].name);
		REQUIRE(smb_pattern_parse(wide(cases[i].pattern), &pattern));
		CHECK_NUMBER(smb_pattern_matches(&pattern, cases[i].name), cases[i].matches);
	}
	CHECK(!smb_pattern_parse(wide("a\\*"), &pattern));
	CHECK(!smb_pattern_parse(from_hex("2a"), &pattern));
}

/* Backtracking would never finish this. */
static void many_stars_are_quick(void)
{
	char text[NAME_MAX + 1] = "", name[NAME_MAX + 1] = "";
	struct smb_pattern pattern;

	memset(name, 'a', NAME_MAX);
	for (size_t i = 0; i < NAME_MAX; i++)
		text[i] = i % 2 ? '*' : 'a';
	REQUIRE(smb_pattern_parse(wide(text), &pattern));
	CHECK(smb_pattern_matches(&pattern, name));
	name[NAME_MAX - 1] = 'b';
	CHECK(!smb_pattern_matches(&pattern, name));
}

CU_TestInfo name_tests[] = {
	TEST(text_is_strict),	TEST(names_are_mapped_as_macos_does), TEST(every_listed_name_opens),
	TEST(paths_are_parsed), TEST(bad_paths_are_refused),	      TEST(lengths_are_bounded),
	TEST(patterns_match),	TEST(many_stars_are_quick),	      CU_TEST_INFO_NULL,
};

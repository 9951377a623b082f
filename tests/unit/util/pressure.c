/* Memory pressure, as reported by a made-up /proc and /sys. */
#include "util/pressure.h"

#include <stdlib.h>

#include "tests/unit/util/suites.h"
#include "util/path.h"

static void report(const char *directory, const char *name, const char *text)
{
	char *path = path_join(directory, name);
	struct problem problem;

	CHECK(path_make_private(directory, &problem));
	put_file(path, text);
	free(path);
}

static void a_silent_kernel_means_plenty(void)
{
	CHECK(!memory_is_short_under("."));
	report("proc", "meminfo", "MemTotal: 1000 kB\nMemFree: 1 kB\n");
	report("proc/pressure", "memory", "some avg10=\n");
	report("proc/self", "cgroup", "4:memory:/old\n");
	CHECK(!memory_is_short_under("."));
}

static void available_memory_counts_and_not_free(void)
{
	report("proc", "meminfo", "MemTotal:   1000 kB\nMemFree:   1 kB\nMemAvailable:   50 kB\n");
	CHECK(!memory_is_short_under("."));
	report("proc", "meminfo", "MemTotal:   1000 kB\nMemFree:   1 kB\nMemAvailable:   49 kB\n");
	CHECK(memory_is_short_under("."));
}

static void recent_stalls_count(void)
{
	report("proc/pressure", "memory", "some avg10=9.99 avg60=80.00\nfull avg10=0.00\n");
	CHECK(!memory_is_short_under("."));
	report("proc/pressure", "memory", "some avg10=10.00 avg60=0.00\nfull avg10=0.00\n");
	CHECK(memory_is_short_under("."));
}

static void a_limit_counts_at_every_level_of_the_cgroup(void)
{
	static const char *const groups[] = { "sys/fs/cgroup/a/b c", "sys/fs/cgroup/a",
					      "sys/fs/cgroup" };
	static const struct {
		const char *max, *high, *current, *stat;
		bool is_short;
	} rows[] = {
		{ "1000\n", "max\n", "951\n", "inactive_file 0\n", true },
		{ "1000\n", "max\n", "950\n", "inactive_file 0\n", false },
		{ "9000\n", "1000\n", "1200\n", "", true },
		{ "1000\n", "max\n", "1000\n", "anon 9\ninactive_file 50\n", false },
		{ "1000\n", "max\n", "1000\n", "inactive_anon 900\ninactive_file 49\n", true },
		{ "1000\n", "max\n", "10\n", "inactive_file 20\n", false },
		{ "max\n", "max\n", "99999999999\n", "", false },
	};

	report("proc/self", "cgroup", "1:cpu:/other\n0::/a/b c\n");
	report("sys/fs/cgroup/other", "memory.max", "1000\n");
	report("sys/fs/cgroup/other", "memory.current", "1000\n");
	for (size_t g = 0; g < ARRAY_SIZE(groups); g++) {
		for (size_t i = 0; i < ARRAY_SIZE(rows); i++) {
			in_case("%s, row %zu", groups[g], i);
			report(groups[g], "memory.max", rows[i].max);
			report(groups[g], "memory.high", rows[i].high);
			report(groups[g], "memory.current", rows[i].current);
			report(groups[g], "memory.stat", rows[i].stat);
			CHECK_NUMBER(memory_is_short_under("."), rows[i].is_short);
		}
	}
}

CU_TestInfo pressure_tests[] = {
	TEST(a_silent_kernel_means_plenty),
	TEST(available_memory_counts_and_not_free),
	TEST(recent_stalls_count),
	TEST(a_limit_counts_at_every_level_of_the_cgroup),
	CU_TEST_INFO_NULL,
};

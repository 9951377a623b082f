/*
 * bench-nfs-load URL
 * One NFSv3 client with one request in flight, in the empty directory that a URL of libnfs names.
 * Each line of input is a load's name and a count. It answers with the microseconds that it took.
 */
#include <fcntl.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/time.h>
#include <time.h>

#include <nfsc/libnfs.h>

enum {
	MIB = 1 << 20,
	PAGE = 4096,
	PAGES = 100000, /* the big file must have this many before read-4k */
	STRIDE = 4099	/* a prime, so that its multiples reach every page once */
};

static struct nfs_context *nfs;
static struct nfsfh *big;
static char block[MIB];

static void need(bool ok)
{
	if (ok)
		return;
	fprintf(stderr, "bench-nfs-load: %s\n", nfs_get_error(nfs));
	_Exit(1);
}

static void write_big(uint64_t number)
{
	need(nfs_pwrite(nfs, big, number * MIB, MIB, block) == MIB);
}

static void read_big(uint64_t number)
{
	need(nfs_pread(nfs, big, number * MIB, MIB, block) == MIB);
}

static void read_page(uint64_t number)
{
	need(nfs_pread(nfs, big, number * STRIDE % PAGES * PAGE, PAGE, block) == PAGE);
}

static void get_attributes(uint64_t number)
{
	struct nfs_stat_64 attributes;

	need(nfs_fstat64(nfs, big, &attributes) == 0);
}

static void commit_big(uint64_t number)
{
	need(nfs_fsync(nfs, big) == 0);
}

/* Closing a file that has been written sends COMMIT. */
static void create_and_commit(uint64_t number)
{
	struct nfsfh *file;
	char name[32];

	snprintf(name, sizeof(name), "/file-%ju", (uintmax_t)number);
	need(nfs_creat(nfs, name, 0644, &file) == 0);
	need(nfs_pwrite(nfs, file, 0, PAGE, block) == PAGE);
	need(nfs_close(nfs, file) == 0);
}

static const struct load {
	const char *name;
	void (*step)(uint64_t number);
} loads[] = {
	{ "write", write_big },	       { "read", read_big },	 { "read-4k", read_page },
	{ "getattr", get_attributes }, { "commit", commit_big }, { "create", create_and_commit },
};

static const struct load *load_named(const char *name)
{
	for (size_t i = 0; i < sizeof(loads) / sizeof(loads[0]); i++)
		if (strcmp(loads[i].name, name) == 0)
			return &loads[i];
	return NULL;
}

static int64_t clock_us(void)
{
	struct timespec now;

	clock_gettime(CLOCK_MONOTONIC, &now);
	return now.tv_sec * 1000000 + now.tv_nsec / 1000;
}

int main(int argc, char **argv)
{
	char name[16], digits[16];
	struct nfs_url *url;

	nfs = nfs_init_context();
	if (argc != 2 || !nfs)
		return 2;
	url = nfs_parse_url_dir(nfs, argv[1]);
	need(url && nfs_mount(nfs, url->server, url->path) == 0);
	need(nfs_creat(nfs, "/big", 0644, &big) == 0);
	while (scanf("%15s %15s", name, digits) == 2) {
		const struct load *load = load_named(name);
		uint64_t count = strtoull(digits, NULL, 10);
		int64_t began_us = clock_us();

		if (!load)
			return 2;
		for (uint64_t number = 0; number < count; number++)
			load->step(number);
		printf("%jd\n", (intmax_t)(clock_us() - began_us));
		fflush(stdout);
	}
	return 0;
}

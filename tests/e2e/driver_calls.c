/* From the words of a line to a call of libtenure, and from its result to an answer. */
#include <errno.h>
#include <inttypes.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>

#include "client/tenure.h"
#include "tests/e2e/driver.h"

enum {
	MOST_FILES = 1024,
	MOST_SETS = 64,
	MOST_WORDS = 8,
	LARGEST_DATA = 8 << 20
};

static struct tenure *session;
static struct tenure_file *files[MOST_FILES];
static struct tenure_lockset *sets[MOST_SETS];
static _Thread_local char *words[MOST_WORDS];
static _Thread_local char *data;
static _Thread_local FILE *detail;

static int is(const char *name)
{
	return strcmp(words[0], name) == 0;
}

static uint64_t number(int index)
{
	return strtoull(words[index], NULL, 10);
}

static size_t take_data(int index)
{
	size_t size = strlen(words[index]) / 2;

	for (size_t i = 0; i < size; i++) {
		const char digits[] = { words[index][2 * i], words[index][2 * i + 1], '\0' };

		data[i] = (char)strtoul(digits, NULL, 16);
	}
	return size;
}

static int64_t give_data(ssize_t size)
{
	for (ssize_t i = 0; i < size; i++)
		fprintf(detail, "%02x", (unsigned char)data[i]);
	return size;
}

static int64_t give_stat(int result, const struct tenure_stat *found)
{
	if (result == 0)
		fprintf(detail, "%" PRIu64 " %u %u %" PRId64 " %" PRId64 " %" PRIu64, found->size,
			found->mode, found->links, found->modified.seconds,
			found->modified.nanoseconds, found->version);
	return result;
}

static int give_entry(void *context, const char *name, const struct tenure_stat *found)
{
	fprintf(detail, "%s=%" PRIu64 "/", name, found->size);
	return 0;
}

/* Events wait in a socket, a packet each, and are dropped if no test takes them. */
static int events[2];

static void on_event(void *context, enum tenure_event event, const char *path)
{
	char packet[4200];
	int size = snprintf(packet, sizeof(packet), "%c%s", '0' + event, path);

	send(events[1], packet, (size_t)size + 1, MSG_DONTWAIT);
}

static int64_t give_event(int seconds)
{
	struct pollfd waiting = { .fd = events[0], .events = POLLIN };

	if (poll(&waiting, 1, seconds * 1000) != 1 || recv(events[0], data, LARGEST_DATA, 0) < 2)
		return -ETIMEDOUT;
	fputs(data + 1, detail);
	return data[0] - '0';
}

static int64_t call_on_set(struct tenure_lockset **set)
{
	if (is("lockset_new")) {
		*set = tenure_lockset_new();
		return *set ? 0 : -ENOMEM;
	}
	if (is("lockset_log"))
		return tenure_lockset_log(*set, files[number(2)], (unsigned)number(3), number(4),
					  number(5));
	if (is("lockset_lock"))
		return tenure_lockset_lock(*set, (int)number(2));
	if (is("lockset_release"))
		return tenure_lockset_release(*set);
	if (is("lockset_clear"))
		return tenure_lockset_clear(*set);
	if (!is("lockset_free"))
		abort();
	tenure_lockset_free(*set);
	*set = NULL;
	return 0;
}

static int64_t call_on_lock(struct tenure_file **file)
{
	unsigned value, opens;
	int result;

	if (is("lock"))
		return tenure_lock(*file, (unsigned)number(2), number(3), number(4),
				   (int)number(5));
	if (is("unlock"))
		return tenure_unlock(*file, (unsigned)number(2), number(3), number(4));
	if (is("open_name"))
		return tenure_open_name(session, words[2], file);
	if (is("open_semaphore"))
		return tenure_open_semaphore(session, words[2], (unsigned)number(3), file);
	if (is("wait"))
		return tenure_wait(*file, (int)number(2));
	if (is("signal"))
		return tenure_signal(*file);
	if (!is("examine"))
		return call_on_set(&sets[number(1)]);
	result = tenure_examine(*file, &value, &opens);
	if (result == 0)
		fprintf(detail, "%u %u", value, opens);
	return result;
}

static int64_t call_on_file(struct tenure_file **file)
{
	struct tenure_stat found;

	if (is("open"))
		return tenure_open(session, words[2], (unsigned)number(3), 0640, file);
	if (is("close"))
		return tenure_close(*file);
	if (is("abort"))
		return tenure_abort(*file);
	if (is("read"))
		return give_data(tenure_read(*file, data, number(2), number(3)));
	if (is("write"))
		return tenure_write(*file, data, take_data(2), number(3));
	if (is("append"))
		return tenure_append(*file, data, take_data(2));
	if (is("flush"))
		return tenure_flush(*file);
	if (is("truncate"))
		return tenure_truncate(*file, number(2));
	if (is("allocate"))
		return tenure_allocate(*file, number(2), number(3));
	if (is("copy"))
		return tenure_copy(*file, number(2), files[number(3)], number(4), number(5));
	if (is("oplock"))
		return tenure_oplock(*file);
	if (is("fstat"))
		return give_stat(tenure_fstat(*file, &found), &found);
	return call_on_lock(file);
}

static int64_t call_on_attributes(const char *path)
{
	struct tenure_stat found;
	uint64_t total, available;
	int result;

	if (is("stat") || is("lstat"))
		return give_stat((is("stat") ? tenure_stat : tenure_lstat)(session, path, &found),
				 &found);
	if (is("chmod"))
		return tenure_chmod(session, path, (unsigned)number(2));
	if (is("set_times"))
		return tenure_set_times(
			session, path, NULL,
			&(struct tenure_time){ (int64_t)number(2), (int64_t)number(3) });
	if (is("get_xattr"))
		return give_data(tenure_get_xattr(session, path, words[2], data, number(3)));
	if (is("list_xattrs"))
		return give_data(tenure_list_xattrs(session, path, data, LARGEST_DATA));
	if (is("set_xattr"))
		return tenure_set_xattr(session, path, words[2], data, take_data(3));
	if (is("remove_xattr"))
		return tenure_remove_xattr(session, path, words[2]);
	if (!is("space"))
		return call_on_file(&files[number(1)]);
	result = tenure_space(session, path, &total, &available);
	return result ? result : (int64_t)total;
}

static int64_t call_on_name(const char *path)
{
	int result;

	if (is("list"))
		return tenure_list(session, path, words[2], give_entry, NULL);
	if (is("mkdir"))
		return tenure_mkdir(session, path, 0750);
	if (is("rmdir"))
		return tenure_rmdir(session, path);
	if (is("unlink"))
		return tenure_unlink(session, path);
	if (is("rename"))
		return tenure_rename(session, path, words[2]);
	if (is("link"))
		return tenure_link(session, path, words[2]);
	if (is("symlink"))
		return tenure_symlink(session, path, words[2]);
	if (!is("readlink"))
		return call_on_attributes(path);
	result = tenure_readlink(session, path, data, number(2));
	return result ? result : give_data((ssize_t)strlen(data));
}

static int64_t call(void)
{
	struct tenure *ending = session;

	if (is("set"))
		return tenure_set(session, words[1], words[2]);
	if (is("connect"))
		return tenure_connect(session, words[1]);
	if (is("event"))
		return give_event((int)number(1));
	if (is("sync"))
		return tenure_sync(session);
	if (is("counter"))
		return tenure_counter(session, words[1]);
	if (is("interrupt")) {
		calls_interrupt();
		return 0;
	}
	if (!is("free"))
		return call_on_name(words[1]);
	session = NULL;
	return tenure_free(ending);
}

char *calls_answer(char *line)
{
	char *text = NULL, *answer;
	int64_t result;
	size_t size;

	for (int i = 0; i < MOST_WORDS; i++)
		words[i] = strsep(&line, "\t");
	if (!data)
		data = malloc(LARGEST_DATA);
	detail = open_memstream(&text, &size);
	if (!data || !detail)
		abort();
	result = call();
	fclose(detail);
	if (asprintf(&answer, "%" PRId64 "\t%s", result, result < 0 ? tenure_error() : text) < 0)
		abort();
	free(text);
	return answer;
}

void calls_leave_thread(void)
{
	free(data);
}

bool calls_begin(void)
{
	session = tenure_new();
	return socketpair(AF_UNIX, SOCK_SEQPACKET, 0, events) == 0 &&
	       tenure_listen(session, on_event, NULL) == 0;
}

void calls_interrupt(void)
{
	tenure_interrupt(session);
}

bool calls_end(void)
{
	for (int i = 0; i < MOST_SETS; i++)
		tenure_lockset_free(sets[i]);
	return tenure_free(session) == 0;
}

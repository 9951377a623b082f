/* tenure: options, and the choice of command. */
#include <build_config.h>

#include <getopt.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

#include "client/cli/cli.h"
#include "util/path.h"
#include "util/text.h"

static const char usage[] =
	"Usage: tenure [OPTION]... COMMAND ...\n"
	"A URL is tenure://[USER@]HOST[:PORT]/SHARE[/PATH], or tenure:///SHARE[/PATH] for your own\n"
	"server on this machine.\n"
	"\n"
	"  ls [-l] URL                   list a directory, names that match * and ?, or the shares\n"
	"  stat URL...                   show attributes\n"
	"  df URL                        show free space\n"
	"  cat URL...                    print files\n"
	"  get [-r] URL... LOCAL         copy from the server; - is standard output\n"
	"  put [-r] LOCAL... URL         copy to the server; - is standard input\n"
	"  cp [-r] URL... URL            copy within a server, or between two\n"
	"  mv URL... URL                 rename or move\n"
	"  mkdir [-p] URL...             make directories; with -p, their parents too\n"
	"  rm [-r] URL...                remove files and empty directories; with -r, trees\n"
	"  login URL                     remember the password and the certificate\n"
	"  script URL FILE               run an oplock scenario; - is standard input\n"
	"  shell URL                     the same language, typed\n"
	"  watch URL                     print changes below a directory as they happen\n"
	"  mount [--foreground] URL DIR  make a share a directory; fusermount3 -u DIR ends it\n"
	"  status DIR                    show the state and the counters of a mount\n"
	"  lock [--shared] URL -- CMD... run a command while holding a file's lock\n"
	"  sem --count N URL NAME -- CMD...\n"
	"                                run it as one of at most N, holding a semaphore's unit\n"
	"\n"
	"  --password-file FILE          default: what login remembered, else ask\n"
	"  --fingerprint SHA256          accept only this certificate\n"
	"  --trust-first                 accept and remember a new server's certificate\n"
	"  --state DIR                   default $TENURE_STATE, else $XDG_STATE_HOME/tenure\n"
	"  --cache-dir DIR               for cache-level=warehouse; default $XDG_CACHE_HOME/tenure\n"
	"  --set KEY=VALUE               such as connect-timeout=5s\n"
	"  --sync                        get, put, cp: wait until each file is on disk\n"
	"  -o OPTION,...                 mount: as in fstab, such as ro,allow_other\n"
	"  --name NAME                   lock: a name in the share, instead of a file\n"
	"  --nonblock, --timeout TIME    lock, sem: give up at once, or after a time such as 30s\n"
	"  --signal SIGNAL               lock, sem: for the command if the lock is lost; default TERM\n"
	"  --json                        print results as JSON\n"
	"  --help, --version\n";

enum {
	OPT_HOLDING = OPT_COMMAND | OPT_NONBLOCK | OPT_TIMEOUT | OPT_SIGNAL
};

static const struct command {
	const char *name, *operands;
	int least, most;
	unsigned options;
	enum exit_code (*run)(struct invocation *invocation);
} commands[] = {
	{ "ls", "[-l] URL", 1, 1, OPT_LONG, command_ls },
	{ "stat", "URL...", 1, INT_MAX, 0, command_stat },
	{ "df", "URL", 1, 1, 0, command_df },
	{ "cat", "URL...", 1, INT_MAX, 0, command_cat },
	{ "get", "[-r] URL... LOCAL", 2, INT_MAX, OPT_RECURSIVE | OPT_SYNC, command_get },
	{ "put", "[-r] LOCAL... URL", 2, INT_MAX, OPT_RECURSIVE | OPT_SYNC, command_put },
	{ "cp", "[-r] URL... URL", 2, INT_MAX, OPT_RECURSIVE | OPT_SYNC, command_cp },
	{ "mv", "URL... URL", 2, INT_MAX, 0, command_mv },
	{ "mkdir", "[-p] URL...", 1, INT_MAX, OPT_PARENTS, command_mkdir },
	{ "rm", "[-r] URL...", 1, INT_MAX, OPT_RECURSIVE, command_rm },
	{ "login", "URL", 1, 1, 0, command_login },
	{ "script", "URL FILE", 2, 2, 0, command_script },
	{ "shell", "URL", 1, 1, 0, command_shell },
	{ "watch", "URL", 1, 1, 0, command_watch },
	{ "mount", "[--foreground] [-o OPTION,...] URL DIR", 2, 2,
	  OPT_FOREGROUND | OPT_MOUNT_OPTIONS, command_mount },
	{ "status", "DIR", 1, 1, 0, command_status },
	{ "lock", "[--shared] [--name NAME] URL -- CMD...", 1, 1,
	  OPT_HOLDING | OPT_SHARED | OPT_NAME, command_lock },
	{ "sem", "--count N URL NAME -- CMD...", 2, 2, OPT_HOLDING | OPT_COUNT, command_sem },
};

/* KEY stands for the options that are named after a setting. */
enum {
	KEY = 256,
	SET,
	FOREGROUND,
	SYNC,
	SHARED,
	NAME,
	COUNT,
	NONBLOCK,
	TIMEOUT,
	SIGNAL,
	JSON,
	HELP,
	SHOW_VERSION
};

static const struct option known[] = {
	{ "password-file", required_argument, NULL, KEY },
	{ "fingerprint", required_argument, NULL, KEY },
	{ "trust-first", no_argument, NULL, KEY },
	{ "state", required_argument, NULL, KEY },
	{ "set", required_argument, NULL, SET },
	{ "cache-dir", required_argument, NULL, KEY },
	{ "foreground", no_argument, NULL, FOREGROUND },
	{ "recursive", no_argument, NULL, 'r' },
	{ "parents", no_argument, NULL, 'p' },
	{ "sync", no_argument, NULL, SYNC },
	{ "shared", no_argument, NULL, SHARED },
	{ "name", required_argument, NULL, NAME },
	{ "count", required_argument, NULL, COUNT },
	{ "nonblock", no_argument, NULL, NONBLOCK },
	{ "timeout", required_argument, NULL, TIMEOUT },
	{ "signal", required_argument, NULL, SIGNAL },
	{ "json", no_argument, NULL, JSON },
	{ "help", no_argument, NULL, HELP },
	{ "version", no_argument, NULL, SHOW_VERSION },
	{ 0 },
};

static enum exit_code set(struct invocation *invocation, const char *key, const char *value)
{
	struct problem problem;

	if (settings_set(&invocation->settings, key, value, &problem))
		return EXIT_DONE;
	log_error("%s", problem.text);
	return strcmp(key, "password-file") == 0 ? EXIT_FAILED : EXIT_USAGE;
}

static enum exit_code set_pair(struct invocation *invocation, const char *pair)
{
	size_t length = strcspn(pair, "=");
	char key[64];

	snprintf(key, sizeof(key), "%.*s", (int)length, pair);
	if (pair[length])
		return set(invocation, key, pair + length + 1);
	log_error("--set %s: expected KEY=VALUE", pair);
	return EXIT_USAGE;
}

static unsigned option_bit(int found)
{
	static const struct {
		int found;
		unsigned bit;
	} bits[] = { { 'r', OPT_RECURSIVE },
		     { 'R', OPT_RECURSIVE },
		     { 'l', OPT_LONG },
		     { 'p', OPT_PARENTS },
		     { 'o', OPT_MOUNT_OPTIONS },
		     { SYNC, OPT_SYNC },
		     { FOREGROUND, OPT_FOREGROUND },
		     { SHARED, OPT_SHARED },
		     { NAME, OPT_NAME },
		     { COUNT, OPT_COUNT },
		     { NONBLOCK, OPT_NONBLOCK },
		     { TIMEOUT, OPT_TIMEOUT },
		     { SIGNAL, OPT_SIGNAL } };

	for (size_t i = 0; i < ARRAY_SIZE(bits); i++)
		if (bits[i].found == found)
			return bits[i].bit;
	return 0;
}

static void keep_argument(struct invocation *invocation, int found)
{
	if (found == 'o')
		invocation->mount_options = optarg;
	else if (found == NAME)
		invocation->locking.name = optarg;
	else if (found == COUNT)
		invocation->locking.count = optarg;
	else if (found == TIMEOUT)
		invocation->locking.timeout = optarg;
	else if (found == SIGNAL)
		invocation->locking.signal = optarg;
}

/* Before getopt_long(), which moves the -- but leaves what follows it in place. */
static char **after_dashes(char **argv)
{
	while (*argv && strcmp(*argv++, "--") != 0)
		continue;
	return argv;
}

/* Returns false if the program should end with `*code`. */
static bool read_options(struct invocation *invocation, int argc, char **argv, enum exit_code *code)
{
	int found, index = 0;

	*code = EXIT_DONE;
	invocation->command = after_dashes(argv);
	while (*code == EXIT_DONE &&
	       (found = getopt_long(argc, argv, ":rRlpo:h", known, &index)) != -1) {
		if (found == HELP || found == 'h' || found == SHOW_VERSION) {
			fputs(found == SHOW_VERSION ? "tenure " PACKAGE_VERSION "\n" : usage,
			      stdout);
			return false;
		}
		if (found == '?' || found == ':')
			*code = log_bad_option(found, argv);
		else if (found == KEY)
			*code = set(invocation, known[index].name,
				    known[index].has_arg ? optarg : "yes");
		else if (found == SET)
			*code = set_pair(invocation, optarg);
		else
			keep_argument(invocation, found);
		invocation->json |= found == JSON;
		invocation->options |= option_bit(found);
	}
	return *code == EXIT_DONE;
}

static bool fits(const struct command *command, const struct invocation *invocation)
{
	bool runs_another = command->options & OPT_COMMAND;
	ptrdiff_t count = runs_another ? invocation->command - invocation->operands
				       : invocation->operand_count;

	return count >= command->least && count <= command->most &&
	       !(invocation->options & ~command->options) &&
	       (!runs_another || *invocation->command);
}

static enum exit_code run_command(struct invocation *invocation, char **words, int count)
{
	struct nearest nearest = { .word = words[0] };

	if (count == 0) {
		log_error("name a command; see tenure --help");
		return EXIT_USAGE;
	}
	invocation->operands = words + 1;
	invocation->operand_count = count - 1;
	for (const struct command *command = commands; command < commands + ARRAY_SIZE(commands);
	     command++) {
		nearest_offer(&nearest, command->name);
		if (strcmp(command->name, words[0]) != 0)
			continue;
		if (fits(command, invocation))
			return command->run(invocation);
		log_error("usage: tenure %s %s", command->name, command->operands);
		return EXIT_USAGE;
	}
	log_error("unknown command \"%s\"; the nearest is %s", words[0], nearest.best);
	return EXIT_USAGE;
}

int main(int argc, char **argv)
{
	struct invocation invocation = { .umask = umask(0) };
	bool is_helper = argc > 0 && strcmp(path_leaf(argv[0]), "mount.tenure") == 0;
	enum exit_code code;

	umask(invocation.umask);
	signal(SIGXFSZ, SIG_IGN);
	log_start(is_helper ? "mount.tenure" : "tenure");
	settings_init(&invocation.settings);
	list_init(&invocation.connections);
	if (is_helper)
		code = run_as_mount_helper(&invocation, argc, argv);
	else if (read_options(&invocation, argc, argv, &code))
		code = run_command(&invocation, argv + optind, argc - optind);
	cli_disconnect(&invocation);
	settings_free(&invocation.settings);
	return (int)log_finish(code);
}

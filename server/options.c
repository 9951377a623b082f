#include <build_config.h>

#include "server/options.h"

#include <ctype.h>
#include <errno.h>
#include <getopt.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "util/path.h"
#include "util/textfile.h"

static const char usage[] =
	"Usage: tenured [OPTION]... [[NAME=]DIR]...\n"
	"Serves directories, in the foreground. A share is named after its directory by default.\n"
	"\n"
	"  --config FILE          read settings: a [server] section, and a [share NAME] each\n"
	"  --check                only check the settings\n"
	"  --state DIR            default $TENURE_STATE, else $XDG_STATE_HOME/tenure\n"
	"  --listen ADDRESS       default 127.0.0.1; may repeat\n"
	"  --port N               default 7049; 0 picks a free port, off closes the door\n"
	"  --smb-port N           default 4445; 0 and off as above\n"
	"  --nfs-port N           for NFS and MOUNT; default off; 0 as above\n"
	"  --user NAME --password-file FILE\n"
	"                         an account for this run only, with all shares\n"
	"  --guest                let anyone in, without a password\n"
	"  --read-only            refuse all changes\n"
	"  --verbose              log logins and dropped connections\n"
	"  --set KEY=VALUE        any key of the file; a share's key applies to every share\n"
	"  --help, --version\n";

/* KEY stands for the options that are named after a key of the file. */
enum {
	KEY = 256,
	CONFIG,
	CHECK,
	USER,
	PASSWORD_FILE,
	SET,
	HELP,
	SHOW_VERSION
};

static const struct option known[] = {
	{ "state", required_argument, NULL, KEY },
	{ "listen", required_argument, NULL, KEY },
	{ "port", required_argument, NULL, KEY },
	{ "smb-port", required_argument, NULL, KEY },
	{ "nfs-port", required_argument, NULL, KEY },
	{ "guest", no_argument, NULL, KEY },
	{ "read-only", no_argument, NULL, KEY },
	{ "verbose", no_argument, NULL, KEY },
	{ "config", required_argument, NULL, CONFIG },
	{ "check", no_argument, NULL, CHECK },
	{ "user", required_argument, NULL, USER },
	{ "password-file", required_argument, NULL, PASSWORD_FILE },
	{ "set", required_argument, NULL, SET },
	{ "help", no_argument, NULL, HELP },
	{ "version", no_argument, NULL, SHOW_VERSION },
	{ 0 },
};

struct named_files {
	const char *config, *password;
};

/* All but the settings, which must wait until the shares are known. */
static bool first_pass(struct options *options, struct named_files *named, int argc, char **argv,
		       enum exit_code *code)
{
	int found;

	while ((found = getopt_long(argc, argv, ":", known, NULL)) != -1) {
		if (found == HELP || found == SHOW_VERSION) {
			fputs(found == HELP ? usage : "tenured " PACKAGE_VERSION "\n", stdout);
			*code = EXIT_DONE;
			return false;
		}
		if (found < KEY) {
			log_bad_option(found, argv);
			return false;
		}
		if (found == CONFIG)
			named->config = optarg;
		if (found == PASSWORD_FILE)
			named->password = optarg;
		if (found == USER)
			options->user = optarg;
		options->check_only |= found == CHECK;
	}
	if (!options->user != !named->password)
		log_error("--user and --password-file go together");
	else if (!named->config && optind == argc)
		log_error("name a directory to serve, or give --config FILE; see tenured --help");
	else
		return true;
	return false;
}

static bool set_pair(struct config *config, struct config_place *place, const char *pair,
		     struct problem *problem)
{
	size_t length = strcspn(pair, "=");
	char key[128];

	if (!pair[length])
		return problem_set(problem, "--set %s: expected KEY=VALUE", pair);
	snprintf(key, sizeof(key), "%.*s", (int)length, pair);
	return config_set(config, place, key, pair + length + 1, problem);
}

static bool apply_settings(struct config *config, int argc, char **argv, struct problem *problem)
{
	struct config_place place = { .kind = ON_COMMAND_LINE };
	int found, index = 0;
	bool done = true;

	optind = 0;
	while (done && (found = getopt_long(argc, argv, ":", known, &index)) != -1) {
		if (found == KEY)
			done = config_set(config, &place, known[index].name,
					  known[index].has_arg ? optarg : "yes", problem);
		else if (found == SET)
			done = set_pair(config, &place, optarg, problem);
	}
	return done;
}

/* The directory's last component, even when it is given as "." or with a slash after it. */
static char *default_name(const char *directory)
{
	char *path = strdup(directory), *name;

	if (path)
		path_trim(path);
	if (path && strspn(path_leaf(path), ".") == strlen(path_leaf(path))) {
		free(path);
		path = realpath(directory, NULL);
	}
	name = path ? strdup(*path_leaf(path) ? path_leaf(path) : "root") : NULL;
	free(path);
	return name;
}

/* A slash before the first "=" makes it all a directory, as in ./a=b. */
static bool add_directory(struct config *config, const char *argument, struct problem *problem)
{
	size_t before = strcspn(argument, "=/");
	bool is_named = argument[before] == '=';
	const char *directory = is_named ? argument + before + 1 : argument;
	char *name = is_named ? strndup(argument, before) : default_name(directory);
	struct config_place place = { .kind = IN_SHARE };

	if (!name)
		return problem_set(problem, "%s: %s", argument, strerror(errno));
	place.share = config_add_share(config, name, problem);
	free(name);
	if (!place.share)
		return problem_set(problem, "%s; name it with NAME=%s", problem->text, directory);
	return config_set(config, &place, "path", directory, problem);
}

bool options_read(struct options *options, int argc, char **argv, enum exit_code *code)
{
	struct config *config = &options->config;
	struct named_files named = { 0 };
	struct problem problem;

	*options = (struct options){ 0 };
	config_init(config);
	*code = EXIT_USAGE;
	if (!first_pass(options, &named, argc, argv, code))
		return false;
	*code = EXIT_FAILED;
	if (named.config && !config_read_file(config, named.config, &problem))
		goto failed;
	*code = EXIT_USAGE;
	for (int i = optind; i < argc; i++)
		if (!add_directory(config, argv[i], &problem))
			goto failed;
	if (!apply_settings(config, argc, argv, &problem))
		goto failed;
	*code = EXIT_FAILED;
	if (named.password)
		options->password = textfile_read_secret(named.password, &problem);
	if (options->password && isblank((unsigned char)strchr(options->password, '\0')[-1]))
		log_warning("%s: the spaces at the end count as part of the password",
			    named.password);
	if ((!named.password || options->password) && config_finish(config, &problem))
		return true;
failed:
	log_error("%s", problem.text);
	return false;
}

void options_free(struct options *options)
{
	config_free(&options->config);
	secret_free(options->password);
}

/* `tenure mount`, and the same under the name that mount(8) calls. */
#include <build_config.h>

#include <getopt.h>
#include <stdio.h>

#include "client/cli/cli.h"
#include "client/mount/mount.h"

static const char helper_usage[] =
	"Usage: mount.tenure URL DIR [-sfnv] [-o OPTION,...]\n"
	"Mounts a Tenure share for mount(8). The options are ro, allow_other, noexec, sync, those of\n"
	"fstab, and the settings of tenure as KEY=VALUE, such as password-file=FILE.\n";

static enum exit_code run(struct invocation *invocation, struct mount_options *options,
			  bool is_sloppy)
{
	struct problem problem;
	enum exit_code code = cli_parse(invocation->operands[0], true, &options->url);

	options->address = invocation->operands[0];
	options->directory = invocation->operands[1];
	if (code != EXIT_DONE)
		return code;
	if (invocation->mount_options &&
	    !mount_take_options(invocation->mount_options, is_sloppy, options,
				&invocation->settings, &problem)) {
		log_error("%s", problem.text);
		return EXIT_USAGE;
	}
	return mount_run(options, &invocation->settings);
}

enum exit_code command_mount(struct invocation *invocation)
{
	struct mount_options options = { .stays_in_foreground =
						 invocation->options & OPT_FOREGROUND };

	return run(invocation, &options, false);
}

enum exit_code run_as_mount_helper(struct invocation *invocation, int argc, char **argv)
{
	static const struct option known[] = { { "help", no_argument, NULL, 'h' },
					       { "version", no_argument, NULL, 'V' },
					       { 0 } };
	struct mount_options options = { 0 };
	bool is_sloppy = false;
	int found;

	while ((found = getopt_long(argc, argv, ":sfnvo:t:h", known, NULL)) != -1) {
		if (found == '?' || found == ':')
			return log_bad_option(found, argv);
		if (found == 'h' || found == 'V') {
			fputs(found == 'h' ? helper_usage : "mount.tenure " PACKAGE_VERSION "\n",
			      stdout);
			return EXIT_DONE;
		}
		if (found == 'o')
			invocation->mount_options = optarg;
		is_sloppy |= found == 's';
		options.is_fake |= found == 'f';
	}
	if (argc - optind != 2) {
		log_error("usage: mount.tenure URL DIR [-o OPTION,...]");
		return EXIT_USAGE;
	}
	invocation->operands = argv + optind;
	return run(invocation, &options, is_sloppy);
}

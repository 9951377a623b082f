/* lock and sem: from their options to what is locked. */
#include <string.h>
#include <strings.h>

#include "client/cli/lock/lock.h"
#include "util/units.h"

/* "TERM", "sigterm" or "15". Returns 0 if it is none. */
static int signal_named(const char *text)
{
	uint64_t number;

	if (parse_number(text, &number))
		return number < NSIG ? (int)number : 0;
	if (strncasecmp(text, "SIG", 3) == 0)
		text += 3;
	for (int each = 1; each < NSIG; each++)
		if (sigabbrev_np(each) && strcasecmp(sigabbrev_np(each), text) == 0)
			return each;
	return 0;
}

static bool read_timeout(const struct invocation *invocation, int *timeout_ms)
{
	const char *text = invocation->locking.timeout;
	bool only_tries = invocation->options & OPT_NONBLOCK;
	uint64_t ms = 0;

	if (text && only_tries) {
		log_error("give --nonblock or --timeout, not both");
		return false;
	}
	if (text && (!parse_duration_ms(text, &ms) || ms > INT_MAX)) {
		log_error("--timeout %s: expected a duration of up to 24 days, such as 30s", text);
		return false;
	}
	*timeout_ms = text || only_tries ? (int)ms : TENURE_FOREVER;
	return true;
}

static bool check_name(const struct target *target)
{
	if (*target->url.path)
		log_error("a name belongs to the whole share; leave /%s out of the address",
			  target->url.path);
	else if (!*target->name || strlen(target->name) > TN_MAX_NAME)
		log_error("a name has 1 to %d bytes", TN_MAX_NAME);
	else
		return true;
	return false;
}

static enum exit_code run(struct invocation *invocation, struct target *target)
{
	const char *signal_text = invocation->locking.signal;
	int loss_signal = signal_text ? signal_named(signal_text) : SIGTERM;

	if (!loss_signal) {
		log_error("--signal %s: expected a signal's name or number, such as TERM",
			  signal_text);
		return EXIT_USAGE;
	}
	if (!read_timeout(invocation, &target->timeout_ms) ||
	    cli_parse(invocation->operands[0], true, &target->url) != EXIT_DONE ||
	    (target->name && !check_name(target)))
		return EXIT_USAGE;
	return (enum exit_code)hold_and_run(target, &invocation->settings, invocation->command,
					    loss_signal);
}

enum exit_code command_lock(struct invocation *invocation)
{
	struct target target = { .name = invocation->locking.name,
				 .is_shared = invocation->options & OPT_SHARED,
				 .mode = 0666 & ~invocation->umask };

	return run(invocation, &target);
}

enum exit_code command_sem(struct invocation *invocation)
{
	const char *text = invocation->locking.count;
	struct target target = { .name = invocation->operands[1] };
	uint64_t count;

	if (!text || !parse_number(text, &count) || count == 0 || count > UINT_MAX) {
		log_error("sem needs --count N, the number of commands that may run at once");
		return EXIT_USAGE;
	}
	target.count = (unsigned)count;
	return run(invocation, &target);
}

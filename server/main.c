/* tenured: starting, and stopping without losing what clients have not yet written. */
#include <signal.h>
#include <stdio.h>

#include "server/admin/admin.h"
#include "server/allocator.h"
#include "server/banner.h"
#include "server/certificate.h"
#include "server/files/inspect.h"
#include "server/files/recovery.h"
#include "server/native/native.h"
#include "server/nfs/nfs.h"
#include "server/options.h"
#include "server/password.h"
#include "server/smb/smb.h"
#include "util/clock.h"

enum {
	STOP_POLL_MS = 5
};

static const int handled_signals[] = { SIGTERM, SIGINT, SIGHUP };

struct daemon {
	struct server server;
	struct native *native;
	struct smb *smb;
	struct nfs *nfs;
	struct admin *admin;
	struct event *signals[ARRAY_SIZE(handled_signals)], *stop_timer;

	enum {
		SERVING,
		RECALLING,
		CLOSING
	} phase;
	uint64_t write_backs_seen, patience_ends_ms;
};

/* A holder that is alive answers within a lease, or is at least seen to write. */
static bool recall_is_over(struct daemon *daemon)
{
	struct files *files = daemon->server.files;
	uint64_t write_backs = files_write_backs(files), now_ms = clock_ms();

	if (write_backs != daemon->write_backs_seen && daemon->patience_ends_ms)
		daemon->patience_ends_ms = now_ms + daemon->server.config->session_lease_ms;
	daemon->write_backs_seen = write_backs;
	if (!files_awaits_answers(files))
		return true;
	if (now_ms >= daemon->patience_ends_ms)
		log_warning("stopping, though some clients have not given their oplocks back");
	return now_ms >= daemon->patience_ends_ms;
}

static void go_on_stopping(evutil_socket_t fd, short what, void *argument)
{
	struct daemon *daemon = argument;

	if (daemon->phase == RECALLING && recall_is_over(daemon)) {
		daemon->phase = CLOSING;
		files_freeze(daemon->server.files);
		native_close(daemon->native);
		smb_close(daemon->smb);
		nfs_close(daemon->nfs);
		admin_close(daemon->admin);
	}
	if (daemon->phase == CLOSING && native_is_idle(daemon->native) &&
	    smb_is_idle(daemon->smb) && nfs_is_idle(daemon->nfs) && admin_is_idle(daemon->admin) &&
	    files_is_idle(daemon->server.files))
		loop_stop(daemon->server.loops[0]);
	else
		timer_set_ms(daemon->stop_timer, STOP_POLL_MS);
}

static void on_signal(evutil_socket_t number, short what, void *argument)
{
	struct daemon *daemon = argument;

	if (number == SIGHUP) {
		log_warning("this release cannot reload; restart it to change its settings");
	} else if (daemon->phase == SERVING) {
		daemon->phase = RECALLING;
		daemon->patience_ends_ms = clock_ms() + daemon->server.config->session_lease_ms;
		native_stop_admitting(daemon->native);
		smb_stop_listening(daemon->smb);
		files_recall_all(daemon->server.files);
		timer_set_ms(daemon->stop_timer, 0);
	} else {
		daemon->patience_ends_ms = 0; /* asked twice */
	}
}

static bool catch_signals(struct daemon *daemon, struct problem *problem)
{
	struct event_base *base = loop_base(daemon->server.loops[0]);

	problem_format(problem, "cannot catch signals");
	for (size_t i = 0; i < ARRAY_SIZE(handled_signals); i++) {
		daemon->signals[i] = evsignal_new(base, handled_signals[i], on_signal, daemon);
		if (!daemon->signals[i] || evsignal_add(daemon->signals[i], NULL) != 0)
			return false;
	}
	daemon->stop_timer = evtimer_new(base, go_on_stopping, daemon);
	return daemon->stop_timer != NULL;
}

/* Last of all, so that a failed start does not use up the one showing of the password. */
static bool greet(struct server *server, const char *user, struct problem *problem)
{
	char password[RANDOM_PASSWORD_SIZE];
	bool is_stored;

	if (!user)
		user = accounts_name(server->accounts, 0, &is_stored);
	if (user) {
		banner_print(server, user, NULL);
		return true;
	}
	if (!password_make_random(password))
		return problem_set(problem, "cannot make a password: %s", tls_failure());
	if (!accounts_add(server->accounts, server->own_user, password, problem))
		return false;
	banner_print(server, server->own_user, password);
	return true;
}

static bool start(struct daemon *daemon, const struct options *options, struct problem *problem)
{
	struct server *server = &daemon->server;

	if (!server_open(server, &options->config, problem))
		return false;
	if (options->user &&
	    !accounts_add_for_run(server->accounts, options->user, options->password, problem))
		return false;
	daemon->native = native_open(server, problem);
	daemon->smb = daemon->native ? smb_open(server, problem) : NULL;
	daemon->nfs = daemon->smb ? nfs_open(server, problem) : NULL;
	daemon->admin = daemon->nfs ? admin_open(server, problem) : NULL;
	return daemon->admin && catch_signals(daemon, problem) &&
	       server_start_loops(server, problem) && greet(server, options->user, problem);
}

static enum exit_code serve(const struct options *options)
{
	struct daemon daemon = { 0 };
	struct problem problem;
	bool started;

	files_prepare_process(&options->config);
	allocator_start();
	signal(SIGPIPE, SIG_IGN);
	signal(SIGXFSZ, SIG_IGN);
	started = start(&daemon, options, &problem);
	if (started)
		loop_run(daemon.server.loops[0]);
	else
		log_error("%s", problem.text);

	server_stop_threads(&daemon.server);
	for (size_t i = 0; i < ARRAY_SIZE(daemon.signals) && daemon.signals[i]; i++)
		event_free(daemon.signals[i]);
	if (daemon.stop_timer)
		event_free(daemon.stop_timer);
	admin_free(daemon.admin);
	nfs_free(daemon.nfs);
	smb_free(daemon.smb);
	native_free(daemon.native);
	server_close(&daemon.server);
	return started ? EXIT_DONE : EXIT_FAILED;
}

/* Beyond what reading the options has checked, and without touching the state. */
static enum exit_code check(const struct config *config)
{
	struct fingerprint fingerprint;
	struct problem problem;

	if (config->certificate) {
		SSL_CTX *context = certificate_load(config, &fingerprint, &problem);

		if (!context) {
			log_error("%s", problem.text);
			return EXIT_FAILED;
		}
		SSL_CTX_free(context);
	}
	puts("the settings are valid");
	return EXIT_DONE;
}

int main(int argc, char **argv)
{
	struct options options;
	enum exit_code code;

	log_start("tenured");
	if (!options_read(&options, argc, argv, &code)) {
		code = log_finish(code);
	} else if (options.check_only) {
		code = log_finish(check(&options.config));
	} else {
		log_show(options.config.verbose ? LOG_LEVEL_INFO : LOG_LEVEL_WARNING);
		code = serve(&options);
	}
	options_free(&options);
	return (int)code;
}

#include "server/banner.h"

#include <ctype.h>
#include <stdlib.h>
#include <string.h>

#include "server/address.h"
#include "util/path.h"
#include "util/text.h"

/* What is left is safe both in an address and in a shell. */
static void print_for_url(const char *text)
{
	for (const unsigned char *at = (const unsigned char *)text; *at; at++)
		printf(isalnum(*at) || strchr("-._", *at) ? "%c" : "%%%02X", *at);
}

static void print_for_shell(const char *text)
{
	bool plain = true;

	for (const char *at = text; *at; at++)
		plain &= isalnum((unsigned char)*at) || strchr("-._/", *at);
	fputs(plain ? "" : "'", stdout);
	for (const char *at = text; *at; at++) {
		if (*at == '\'')
			fputs("'\\''", stdout);
		else
			putchar(iscntrl((unsigned char)*at) ? '?' : *at);
	}
	fputs(plain ? "" : "'", stdout);
}

static void print_local_command(const struct server *server, const char *share)
{
	struct problem ignored;
	char *usual = path_of_state(NULL, &ignored);
	char *absolute = realpath(server->config->state, NULL);

	fputs("  tenure ls ", stdout);
	if (!usual || strcmp(usual, server->config->state) != 0) {
		fputs("--state ", stdout);
		print_for_shell(absolute ? absolute : server->config->state);
		putchar(' ');
	}
	fputs("tenure:///", stdout);
	print_for_url(share);
	putchar('\n');
	free(absolute);
	free(usual);
}

static void print_network_commands(const struct server *server, const struct share_config *share,
				   const char *user)
{
	const struct words *listen = &server->config->listen;

	for (size_t i = 0; server->port != PORT_OFF && i < listen->count; i++) {
		struct address address;

		address_parse(listen->at[i], &address);
		address_make_reachable(&address);
		address_set_port(&address, server->port);
		printf("  tenure login --fingerprint %s tenure://", server->fingerprint.hex);
		if (!share->guest && user) {
			print_for_url(user);
			putchar('@');
		}
		printf("%s/", address_format(&address).text);
		print_for_url(share->name);
		putchar('\n');
	}
}

static void print_smb_commands(const struct server *server, const struct share_config *share,
			       const char *user)
{
	const struct words *listen = &server->config->listen;

	for (size_t i = 0; server->smb_port != PORT_OFF && i < listen->count; i++) {
		struct address address;

		address_parse(listen->at[i], &address);
		address_make_reachable(&address);
		printf("  smbclient //%s/", address_format_host(&address).text);
		print_for_shell(share->name);
		printf(" -p %d %s", server->smb_port, share->guest || !user ? "-N" : "-U ");
		print_for_shell(share->guest || !user ? "" : user);
		putchar('\n');
	}
}

static void print_nfs_commands(const struct server *server, const struct share_config *share)
{
	const struct words *listen = &server->config->listen;

	for (size_t i = 0;
	     server->nfs_port != PORT_OFF && config_is_exported(share) && i < listen->count; i++) {
		struct address address;

		address_parse(listen->at[i], &address);
		address_make_reachable(&address);
		printf("  sudo mount -t nfs -o vers=4.2,port=%d ", server->nfs_port);
		printf(address.any.sa_family == AF_INET ? "%s:/" : "'[%s]':/",
		       address_format_host(&address).text);
		print_for_shell(share->name);
		puts(" /mnt");
	}
}

void banner_print(const struct server *server, const char *user, const char *new_password)
{
	for (size_t i = 0; i < server->config->share_count; i++) {
		const struct share_config *share = &server->config->shares[i];

		fputs("Serving ", stdout);
		text_print(stdout, share->path);
		puts(share->read_only ? ", read-only:" : ":");
		print_local_command(server, share->name);
		print_network_commands(server, share, user);
		print_smb_commands(server, share, user);
		print_nfs_commands(server, share);
	}
	if (new_password) {
		fputs("Made the account ", stdout);
		text_print(stdout, user);
		printf(". This is shown only once:\n  password: %s\n", new_password);
	}
	puts("ready");
	fflush(stdout);
}

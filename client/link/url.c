#include "client/link/url.h"

#include <arpa/inet.h>
#include <ctype.h>
#include <stdio.h>
#include <string.h>
#include <strings.h>

#include "proto/native.h"
#include "util/text.h"
#include "util/units.h"

#define SCHEME "tenure://"

bool percent_decode(const char *text, size_t length, char *decoded, size_t size)
{
	size_t kept = 0;

	for (size_t at = 0; at < length; at++) {
		char byte = text[at];

		if (byte == '%' && length - at > 2 && text_hex_digit(text[at + 1]) >= 0 &&
		    text_hex_digit(text[at + 2]) >= 0) {
			byte = (char)(text_hex_digit(text[at + 1]) << 4 |
				      text_hex_digit(text[at + 2]));
			at += 2;
		}
		if (byte == '\0' || kept + 1 == size)
			return false;
		decoded[kept++] = byte;
	}
	decoded[kept] = '\0';
	return true;
}

static bool parse_port(const char *text, size_t length, struct url *url)
{
	char digits[8];
	uint64_t port;

	if (length == 0)
		return true;
	if (*text != ':' || !percent_decode(text + 1, length - 1, digits, sizeof(digits)) ||
	    !parse_number(digits, &port) || port == 0 || port > UINT16_MAX)
		return false;
	url->port = (int)port;
	return true;
}

/* Returns what is wrong, or NULL. */
static const char *parse_server(const char *text, const char *end, struct url *url)
{
	const char *at_sign = memrchr(text, '@', (size_t)(end - text)), *host_end;
	bool bracketed;

	if (at_sign && memchr(text, ':', (size_t)(at_sign - text)))
		return "a password cannot be part of an address; use --password-file";
	if (at_sign &&
	    !percent_decode(text, (size_t)(at_sign - text), url->user, sizeof(url->user)))
		return "the user's name is not valid";
	text = at_sign ? at_sign + 1 : text;
	bracketed = *text == '[';
	host_end = memchr(text, bracketed ? ']' : ':', (size_t)(end - text));
	if (!host_end && bracketed)
		return "its [ has no ]";
	host_end = host_end ? host_end : end;
	text += bracketed;
	if (!percent_decode(text, (size_t)(host_end - text), url->host, sizeof(url->host)))
		return "the host's name is not valid";
	host_end += bracketed;
	if (!parse_port(host_end, (size_t)(end - host_end), url))
		return "the port is not a number from 1 to 65535; put an IPv6 address in [brackets]";
	if (!*url->host)
		return host_end == end ? NULL : "it has a port but no host";
	for (char *at = url->host; *at; at++) {
		if (!isgraph((unsigned char)*at))
			return "the host's name is not valid";
		*at = (char)tolower((unsigned char)*at);
	}
	snprintf(url->server, sizeof(url->server), bracketed ? "[%s]:%d" : "%s:%d", url->host,
		 url->port);
	return NULL;
}

static const char *parse_path(const char *text, struct url *url)
{
	size_t length;

	text += strspn(text, "/");
	length = strcspn(text, "/");
	if (!percent_decode(text, length, url->share, sizeof(url->share)))
		return "the share's name is not valid";
	text += length;
	length = strlen(text);
	url->ends_in_slash = length > 0 && text[length - 1] == '/';
	text += strspn(text, "/");
	for (length = strlen(text); length > 0 && text[length - 1] == '/';)
		length--;
	return percent_decode(text, length, url->path, sizeof(url->path))
		       ? NULL
		       : "the path is too long, or has a zero byte";
}

bool url_parse(const char *text, struct url *url, struct problem *problem)
{
	const char *server, *path, *wrong;

	*url = (struct url){ .port = TENURE_DEFAULT_PORT, .server = "the local server" };
	if (strncasecmp(text, SCHEME, strlen(SCHEME)) != 0)
		return problem_set(problem,
				   "%s: not an address like " SCHEME "USER@HOST/SHARE/PATH", text);
	server = text + strlen(SCHEME);
	path = server + strcspn(server, "/");
	wrong = parse_server(server, path, url);
	/* The server's part is not repeated, as it may hold a password. */
	if (wrong)
		return problem_set(problem, "wrong address: %s", wrong);
	wrong = parse_path(path, url);
	return !wrong || problem_set(problem, "wrong address: %s", wrong);
}

bool url_same_share(const struct url *a, const struct url *b)
{
	return strcmp(a->server, b->server) == 0 && strcmp(a->user, b->user) == 0 &&
	       text_same_name(a->share, b->share);
}

bool url_is_of_this_machine(const struct url *url)
{
	struct in_addr address;

	return !*url->host || strcmp(url->host, "localhost") == 0 ||
	       strcmp(url->host, "::1") == 0 ||
	       (inet_pton(AF_INET, url->host, &address) == 1 &&
		ntohl(address.s_addr) >> IN_CLASSA_NSHIFT == IN_LOOPBACKNET);
}

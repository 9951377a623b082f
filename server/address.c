#include "server/address.h"

#include <arpa/inet.h>
#include <netdb.h>
#include <stdio.h>
#include <string.h>
#include <strings.h>

#include "util/text.h"

bool address_parse(const char *text, struct address *address)
{
	const struct addrinfo hints = { .ai_flags = AI_NUMERICHOST, .ai_socktype = SOCK_STREAM };
	size_t length = strlen(text);
	struct addrinfo *found;
	char bare[64];

	if (strcasecmp(text, "localhost") == 0)
		text = "127.0.0.1";
	if (!text_copy(bare, sizeof(bare), text + (*text == '[')))
		return false;
	if (*text == '[' && text[length - 1] == ']')
		bare[length - 2] = '\0';
	*address = (struct address){ .v4.sin_family = AF_INET, .size = sizeof(address->v4) };
	/* getaddrinfo() would also take "7049" and "0" for IPv4 addresses. */
	if (!strchr(bare, ':'))
		return inet_pton(AF_INET, bare, &address->v4.sin_addr) == 1;
	if (getaddrinfo(bare, NULL, &hints, &found) != 0)
		return false;
	address->size = sizeof(address->v6);
	memcpy(&address->v6, found->ai_addr, sizeof(address->v6));
	freeaddrinfo(found);
	return true;
}

int address_port(const struct address *address)
{
	return ntohs(address->any.sa_family == AF_INET ? address->v4.sin_port
						       : address->v6.sin6_port);
}

void address_set_port(struct address *address, int port)
{
	*(address->any.sa_family == AF_INET ? &address->v4.sin_port : &address->v6.sin6_port) =
		htons((uint16_t)port);
}

struct address_text address_format_host(const struct address *address)
{
	bool is_v4 = address->any.sa_family == AF_INET;
	struct address_text host = { "" };

	inet_ntop(address->any.sa_family,
		  is_v4 ? (const void *)&address->v4.sin_addr : &address->v6.sin6_addr, host.text,
		  sizeof(host.text));
	return host;
}

struct address_text address_format(const struct address *address)
{
	struct address_text out;

	snprintf(out.text, sizeof(out.text),
		 address->any.sa_family == AF_INET ? "%.45s:%d" : "[%.45s]:%d",
		 address_format_host(address).text, address_port(address));
	return out;
}

bool address_same_host(const struct address *a, const struct address *b)
{
	if (a->any.sa_family != b->any.sa_family)
		return false;
	return a->any.sa_family == AF_INET ? a->v4.sin_addr.s_addr == b->v4.sin_addr.s_addr
					   : IN6_ARE_ADDR_EQUAL(&a->v6.sin6_addr, &b->v6.sin6_addr);
}

void address_make_reachable(struct address *address)
{
	if (address->any.sa_family == AF_INET && address->v4.sin_addr.s_addr == htonl(INADDR_ANY))
		address->v4.sin_addr.s_addr = htonl(INADDR_LOOPBACK);
	if (address->any.sa_family == AF_INET6 && IN6_IS_ADDR_UNSPECIFIED(&address->v6.sin6_addr))
		address->v6.sin6_addr = in6addr_loopback;
}

#include "server/address.h"

#include <arpa/inet.h>
#include <netdb.h>
#include <stdio.h>
#include <string.h>
#include <strings.h>

#include "util/text.h"
#include "util/units.h"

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

static const unsigned char *bytes_of(const struct address *address, unsigned *bits)
{
	*bits = address->any.sa_family == AF_INET ? 32 : 128;
	return *bits == 32 ? (const void *)&address->v4.sin_addr : &address->v6.sin6_addr;
}

bool network_parse(const char *text, struct network *network)
{
	char host[64], *slash;
	uint64_t bits = 0;

	if (!text_copy(host, sizeof(host), text))
		return false;
	slash = strchr(host, '/');
	if (slash)
		*slash = '\0';
	if (!address_parse(host, &network->first) || (slash && !parse_number(slash + 1, &bits)))
		return false;
	bytes_of(&network->first, &network->bits);
	if (bits > network->bits)
		return false;
	if (slash)
		network->bits = (unsigned)bits;
	return true;
}

bool network_contains(const struct network *network, const struct address *address)
{
	const unsigned whole = network->bits / 8, rest = network->bits % 8;
	unsigned bits, own_bits;
	const unsigned char *own = bytes_of(&network->first, &own_bits);
	const unsigned char *other = bytes_of(address, &bits);

	return bits == own_bits && memcmp(own, other, whole) == 0 &&
	       (rest == 0 || (own[whole] ^ other[whole]) >> (8 - rest) == 0);
}

void address_make_reachable(struct address *address)
{
	if (address->any.sa_family == AF_INET && address->v4.sin_addr.s_addr == htonl(INADDR_ANY))
		address->v4.sin_addr.s_addr = htonl(INADDR_LOOPBACK);
	if (address->any.sa_family == AF_INET6 && IN6_IS_ADDR_UNSPECIFIED(&address->v6.sin6_addr))
		address->v6.sin6_addr = in6addr_loopback;
}

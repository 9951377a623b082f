#ifndef SERVER_ADDRESS_H
#define SERVER_ADDRESS_H

#include <netinet/in.h>
#include <stdbool.h>
#include <sys/socket.h>

struct address {
	union {
		struct sockaddr any;
		struct sockaddr_in v4;
		struct sockaddr_in6 v6;
	};
	socklen_t size;
};

struct address_text {
	char text[64];
};

/* A number, with or without brackets, or "localhost". Nothing is looked up. */
bool address_parse(const char *text, struct address *address);

int address_port(const struct address *address);
void address_set_port(struct address *address, int port);

/* "127.0.0.1:7049" or "[::1]:7049". */
struct address_text address_format(const struct address *address);
struct address_text address_format_host(const struct address *address);
bool address_same_host(const struct address *a, const struct address *b);

struct network {
	struct address first;
	unsigned bits;
};

/* An address, alone or with "/BITS". */
bool network_parse(const char *text, struct network *network);
bool network_contains(const struct network *network, const struct address *address);

/* Turns "any address" into loopback, where a client on this machine can reach it. */
void address_make_reachable(struct address *address);

#endif

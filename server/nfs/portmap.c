/* Telling this machine's portmapper of the port, for clients that cannot be given one. */
#include <rpc/rpcb_clnt.h>

#include "server/nfs/door.h"

static const struct rpc_procedure services[] = { { NFS_PROGRAM, 3, 0 },
						 { NFS_PROGRAM, 4, 0 },
						 { MOUNT_PROGRAM, MOUNT_VERSION, 0 } };
static const struct {
	int family;
	const char *name;
} transports[] = { { AF_INET, "tcp" }, { AF_INET6, "tcp6" } };

_Static_assert(ARRAY_SIZE(services) * ARRAY_SIZE(transports) <= 8,
	       "`registered` has a bit for each");

/* A portmapper has room for one address of each family. */
static bool find_address(const struct nfs *nfs, int family, struct address *address)
{
	const struct words *listen = &nfs->server->config->listen;

	for (size_t i = 0; i < listen->count; i++) {
		address_parse(listen->at[i], address);
		address_set_port(address, nfs->server->nfs_port);
		if (address->any.sa_family == family)
			return true;
	}
	return false;
}

static bool tell(size_t entry, struct address *address)
{
	const struct rpc_procedure *service = &services[entry % ARRAY_SIZE(services)];
	struct netconfig *transport =
		getnetconfigent(transports[entry / ARRAY_SIZE(services)].name);
	bool is_done;

	if (!transport)
		return false;
	is_done =
		address ? rpcb_set(service->program, service->version, transport,
				   &(struct netbuf){ address->size, address->size, &address->any })
			: rpcb_unset(service->program, service->version, transport);
	freenetconfigent(transport);
	return is_done;
}

/* It never takes the place of another server's entry. */
bool nfs_register(struct nfs *nfs, struct problem *problem)
{
	for (size_t i = 0; i < ARRAY_SIZE(services) * ARRAY_SIZE(transports); i++) {
		struct address address;

		if (!find_address(nfs, transports[i / ARRAY_SIZE(services)].family, &address))
			continue;
		if (!tell(i, &address))
			return problem_set(
				problem,
				"nfs-register: there is no portmapper, or it has NFS on another port; start rpcbind, or see rpcinfo");
		nfs->registered |= (uint8_t)(1u << i);
	}
	return true;
}

void nfs_unregister(struct nfs *nfs)
{
	for (size_t i = 0; i < ARRAY_SIZE(services) * ARRAY_SIZE(transports); i++)
		if (nfs->registered >> i & 1)
			tell(i, NULL);
}

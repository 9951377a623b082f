/* Exports: which addresses may use each share, and as which Unix account. */
#include <errno.h>
#include <stdlib.h>

#include "server/nfs/door.h"
#include "util/log.h"
#include "util/text.h"

enum {
	NOBODY = 65534,
	FIRST_UNPRIVILEGED_PORT = 1024
};

static bool read_networks(struct nfs_export *export)
{
	static const char *const loopback[] = { "127.0.0.0/8", "::1" };
	const struct words *listed = &export->access.config->nfs_clients;
	size_t count = listed->count ? listed->count : ARRAY_SIZE(loopback);

	if (!config_is_exported(export->access.config))
		return true;
	export->networks = calloc(count, sizeof(*export->networks));
	for (size_t i = 0; export->networks && i < count; i++)
		if (network_parse(listed->count ? listed->at[i] : loopback[i],
				  &export->networks[export->network_count]))
			export->network_count++;
	return export->networks != NULL;
}

bool nfs_exports_open(struct nfs *nfs, struct problem *problem)
{
	size_t count = nfs->server->config->share_count;

	problem_format(problem, "%s", strerror(ENOMEM));
	nfs->exports = calloc(count, sizeof(*nfs->exports));
	for (size_t i = 0; nfs->exports && i < count; i++) {
		struct nfs_export *export = &nfs->exports[i];

		export->access = files_share(nfs->server->files, i);
		export->tag = hash_bytes(export->access.config->name,
					 strlen(export->access.config->name));
		if (!read_networks(export))
			return false;
		if (nfs->is_root && export->network_count > 0 &&
		    !export->access.config->all_squash &&
		    !export->access.config->nfs_privileged_ports)
			log_warning(
				"share %s: over NFS, any user at an admitted address can act as any other; see nfs-privileged-ports",
				export->access.config->name);
	}
	return nfs->exports != NULL;
}

void nfs_exports_close(struct nfs *nfs)
{
	for (size_t i = 0; nfs->exports && i < nfs->server->config->share_count; i++)
		free(nfs->exports[i].networks);
	free(nfs->exports);
}

const struct nfs_export *nfs_export_named(const struct nfs *nfs, span name)
{
	const struct config *config = nfs->server->config;
	const struct share_config *share;
	char text[NAME_MAX + 1];

	if (name.size > NAME_MAX || memchr(name.bytes, '\0', name.size))
		return NULL;
	memcpy(text, name.bytes, name.size);
	text[name.size] = '\0';
	share = config_find_share(config, text);
	return share ? &nfs->exports[share - config->shares] : NULL;
}

struct nfs_file nfs_export_root(const struct nfs_export *export)
{
	return (struct nfs_file){ export, *files_share_root(export->access.share), S_IFDIR };
}

bool nfs_export_admits(const struct nfs_export *export, const struct address *peer)
{
	if (export->access.config->nfs_privileged_ports &&
	    address_port(peer) >= FIRST_UNPRIVILEGED_PORT)
		return false;
	for (size_t i = 0; i < export->network_count; i++)
		if (network_contains(&export->networks[i], peer))
			return true;
	return false;
}

bool nfs_any_export_admits(const struct nfs *nfs, const struct address *peer)
{
	for (size_t i = 0; i < nfs->server->config->share_count; i++)
		if (nfs_export_admits(&nfs->exports[i], peer))
			return true;
	return false;
}

/* To the kernel, an id of -1 means "as it is", which here would be root's. */
static bool is_squashed(const struct share_config *share, uint32_t id)
{
	return id == UINT32_MAX || (id == 0 && share->root_squash);
}

static const struct vfs_identity *choose_identity(struct nfs_request *request,
						  const struct share_config *share)
{
	static const struct vfs_identity nobody = { NOBODY, NOBODY, 0, NULL };
	const struct nfs_caller *caller = &request->caller;
	struct vfs_identity *identity = &request->identity;

	if (!request->nfs->is_root)
		return NULL;
	if (!caller->is_known || share->all_squash || is_squashed(share, caller->uid))
		return share->run_as ? NULL : &nobody;
	*identity = (struct vfs_identity){ caller->uid,
					   is_squashed(share, caller->gid) ? NOBODY : caller->gid,
					   0, request->groups };
	for (uint32_t i = 0; i < caller->group_count; i++)
		if (!is_squashed(share, caller->groups[i]))
			request->groups[identity->group_count++] = caller->groups[i];
	return identity;
}

/* A client takes one file in two exports for two, so each export has its own key. */
enum status nfs_enter(struct nfs_request *request, const struct nfs_export *export)
{
	const uint64_t key[2] = { export->tag };
	struct share_access access = export->access;
	bool may_block = request->job.may_block;

	if (request->export == export)
		return ST_OK;
	if (!nfs_export_admits(export, &request->connection->peer))
		return ST_DENIED;
	files_call_free(request->call);
	request->job.may_block = may_block;
	request->identity = (struct vfs_identity){ NOBODY, NOBODY, 0, NULL };
	access.identity = choose_identity(request, access.config);
	request->call = files_call_new(request->nfs->server->files, &request->job, request->client,
				       access, request->has_key ? key : NULL);
	request->export = request->call ? export : NULL;
	if (!request->call)
		return ST_NO_MEMORY;
	files_call_bracket(request->call, request->brackets);
	files_call_look(request->call, request->only_looks);
	return ST_OK;
}

bool nfs_acts_as_root(const struct nfs_request *request)
{
	return request->identity.uid == 0;
}

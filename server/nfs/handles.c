/*
 * File handles. One holds a file's id and its export's name, so it outlasts restarts and renames.
 * It is signed, so only a file that a client was shown can be reached, or cost a search.
 */
#include <dirent.h>
#include <endian.h>

#include "proto/tls.h"
#include "server/nfs/door.h"

enum {
	FORMAT = 1,
	SIGNATURE_SIZE = 12
};

/* Little-endian. Clients store these, so a format never changes once it is released. */
struct wire_handle {
	uint8_t format, type; /* the type is that of st_mode, shifted down; 0 above the exports */
	uint8_t zero[2];
	uint8_t signature[SIGNATURE_SIZE];
	uint64_t export, filesystem, inode, generation;
};

_Static_assert(sizeof(struct wire_handle) == NFS_HANDLE_SIZE, "it has no padding");

bool nfs_signer_open(struct nfs *nfs, struct problem *problem)
{
	EVP_MAC *siphash = EVP_MAC_fetch(NULL, "SIPHASH", NULL);

	nfs->signer = siphash ? EVP_MAC_CTX_new(siphash) : NULL;
	EVP_MAC_free(siphash);
	return (nfs->signer && EVP_MAC_init(nfs->signer, nfs_archive_secret(nfs->archive),
					    NFS_SECRET_SIZE, NULL)) ||
	       problem_set(problem, "cannot sign NFS handles: %s", tls_failure());
}

bool nfs_digest(const struct nfs *nfs, const char *purpose, span text, struct nfs_digest *digest)
{
	EVP_MAC_CTX *signer = EVP_MAC_CTX_dup(nfs->signer);
	size_t size;
	bool is_done =
		signer &&
		EVP_MAC_update(signer, (const unsigned char *)purpose, strlen(purpose) + 1) &&
		EVP_MAC_update(signer, (const unsigned char *)text.bytes, text.size) &&
		EVP_MAC_final(signer, digest->bytes, &size, sizeof(digest->bytes));

	EVP_MAC_CTX_free(signer);
	return is_done;
}

static bool sign(const struct nfs *nfs, struct wire_handle *handle)
{
	struct nfs_digest digest;

	memset(handle->signature, 0, SIGNATURE_SIZE);
	if (!nfs_digest(nfs, "handle", (span){ (const char *)handle, sizeof(*handle) }, &digest))
		return false;
	memcpy(handle->signature, digest.bytes, SIGNATURE_SIZE);
	return true;
}

void nfs_put_handle(const struct nfs *nfs, struct rpc_writer *writer, const struct nfs_file *file)
{
	struct wire_handle handle = { .format = FORMAT };

	if (file->export) {
		handle.type = (uint8_t)IFTODT(file->type);
		handle.export = htole64(file->export->tag);
		handle.filesystem = htole64(file->id.filesystem);
		handle.inode = htole64(file->id.inode);
		handle.generation = htole64(file->id.generation);
		files_note_handle(nfs->server->files, file->export->access.share, &file->id);
	}
	writer->has_failed |= !sign(nfs, &handle);
	writer_opaque(writer, &handle, sizeof(handle));
}

/* One with a wrong signature may be from before the state directory was lost, and so is stale. */
enum status nfs_take_handle(struct nfs_request *request, span sent, struct nfs_file *file)
{
	const struct nfs *nfs = request->nfs;
	struct wire_handle handle;

	if (sent.size != sizeof(handle) || sent.bytes[0] != FORMAT)
		return nfs_refuse(request, NFSERR_BADHANDLE);
	memcpy(&handle, sent.bytes, sizeof(handle));
	if (!sign(nfs, &handle))
		return ST_NO_MEMORY;
	if (CRYPTO_memcmp(&handle, sent.bytes, sizeof(handle)) != 0)
		return ST_STALE;
	*file = (struct nfs_file){
		.id = { le64toh(handle.filesystem), le64toh(handle.inode),
			le64toh(handle.generation) },
		.type = handle.type ? DTTOIF(handle.type) : S_IFDIR,
	};
	for (size_t i = 0; handle.type && !file->export && i < nfs->server->config->share_count;
	     i++)
		if (nfs->exports[i].tag == le64toh(handle.export))
			file->export = &nfs->exports[i];
	return file->export || !handle.type ? ST_OK : ST_STALE;
}

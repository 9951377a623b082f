/* A file's data, attributes and permissions, and making changes durable. */
#include <unistd.h>

#include "server/nfs/operations.h"

#define SMALLEST_UNCOPIED (32 * KIB)

static void add_to_sync(struct nfs_request *request, const struct nfs_file *file)
{
	for (unsigned i = 0; i < request->to_sync_count; i++)
		if (file_id_equal(&request->to_sync[i], &file->id))
			return;
	request->to_sync[request->to_sync_count++] = file->id;
}

void nfs_note_change(struct nfs_request *request, const struct nfs_file *file)
{
	request->has_changed = true;
	if (request->export->access.config->nfs_sync)
		add_to_sync(request, file);
}

/* What has been deleted meanwhile need not last. */
enum status nfs_sync(struct nfs_request *request)
{
	for (; request->to_sync_count > 0; request->to_sync_count--) {
		const struct nfs_file file = { .id = request->to_sync[0] };
		const struct files_target target = nfs_target(&file, "");
		enum status st = files_sync(request->call, &target);

		if (st != ST_OK && st != ST_STALE)
			return st;
		request->to_sync[0] = request->to_sync[request->to_sync_count - 1];
	}
	return ST_OK;
}

static bool changes_anything(const struct attr_change *change)
{
	return change->set_mode || change->set_uid || change->set_gid || change->set_born ||
	       change->accessed.tv_nsec != UTIME_OMIT || change->modified.tv_nsec != UTIME_OMIT;
}

/* A resize sets the time by itself, which a writer who is not the owner could not. */
static enum status set_size(struct nfs_request *request, const struct nfs_file *file,
			    const struct files_target *writable, struct nfs_setting *setting)
{
	enum status st = files_change_space(request->call, writable, SPACE_RESIZE,
					    (struct extent){ setting->size, 0 }, NULL);

	if (st != ST_OK)
		return st;
	setting->sets_size = false;
	setting->has_set_size = true;
	if (setting->change.modified.tv_nsec == UTIME_NOW &&
	    setting->change.accessed.tv_nsec == UTIME_OMIT)
		setting->change.modified.tv_nsec = UTIME_OMIT;
	nfs_note_change(request, file);
	return ST_OK;
}

/* Only the owner may do most of this, and programs expect to hear just that. */
static enum status set_others(struct nfs_request *request, const struct nfs_file *file,
			      struct nfs_setting *setting)
{
	const struct files_target target = nfs_target(file, "");
	const struct attr_change *change = &setting->change;
	bool only_touches =
		change->accessed.tv_nsec == UTIME_NOW && change->modified.tv_nsec == UTIME_NOW;
	enum status st = files_change(request->call, &target, change, NULL);

	if (st != ST_OK)
		return st == ST_DENIED && !only_touches ? nfs_refuse(request, NFSERR_PERM) : st;
	request->brackets[0].is_exact &= !setting->has_set_size;
	setting->change = NFS_NO_SETTING.change;
	nfs_note_change(request, file);
	return ST_OK;
}

enum status nfs_set(struct nfs_request *request, const struct nfs_file *file,
		    const struct files_target *writable, struct nfs_setting *setting)
{
	enum status st = setting->sets_size ? set_size(request, file, writable, setting) : ST_OK;

	setting->change.set_mode &= !S_ISLNK(file->type);
	setting->change.set_born &= S_ISREG(file->type) || S_ISDIR(file->type);
	if (st == ST_OK && changes_anything(&setting->change))
		st = set_others(request, file, setting);
	return st == ST_OK ? nfs_sync(request) : st;
}

static enum status read_data(struct nfs_request *request, const struct files_target *target,
			     struct nfs_reading *reading, size_t *size)
{
	struct rpc_writer *reply = &request->reply;
	enum status st = reading->is_last && *size >= SMALLEST_UNCOPIED
				 ? files_read_pages(request->call, target, reading->offset, *size,
						    &reply->pages)
				 : ST_UNSUPPORTED;
	char *room;

	if (st != ST_UNSUPPORTED) {
		*size = reply->pages.size;
		return st;
	}
	reading->is_last = false;
	room = writer_room_ahead(reply, reading->ahead, *size, &reading->at);
	return room ? files_read(request->call, target, reading->offset, room, size) : ST_NO_MEMORY;
}

enum status nfs_read(struct nfs_request *request, const struct files_target *target,
		     struct nfs_reading *reading)
{
	const struct bracket *file = &request->brackets[0];
	size_t wanted = MIN(reading->size, NFS_LARGEST_DATA), size = wanted;
	enum status st;

	reading->offset = MIN(reading->offset, INT64_MAX);
	st = read_data(request, target, reading, &size);
	if (st != ST_OK)
		return st;
	reading->size = size;
	/* A file may have grown since, but to Linux nothing read and no end is an error. */
	reading->is_at_end = size < wanted;
	if (file->has_after && (size > 0 || wanted == 0))
		reading->is_at_end = reading->offset + size >= file->after.size;
	return ST_OK;
}

void nfs_put_data(struct nfs_request *request, const struct nfs_reading *reading)
{
	if (reading->at)
		writer_take_ahead(&request->reply, reading->at, reading->size);
	else
		writer_u32(&request->reply, (uint32_t)reading->size);
}

uint64_t nfs_write_verifier(const struct nfs *nfs)
{
	return nfs->server->boot_verifier + files_flush_failures(nfs->server->files);
}

/* The verifier is taken first, so that a loss of this very write changes it. */
enum status nfs_write(struct nfs_request *request, const struct nfs_file *file,
		      const struct files_target *target, uint64_t offset, span data,
		      nfs_stability stability, nfs3_written *written)
{
	struct write_args args = { .offset = offset,
				   .data = data.bytes,
				   .size = MIN(data.size, NFS_LARGEST_DATA) };
	enum status st;

	if (!request->has_changed) {
		*written =
			(nfs3_written){ (u_int)args.size, stability ? NFS_FILE_SYNC : NFS_UNSTABLE,
					nfs_write_verifier(request->nfs) };
		st = files_write(request->call, target, &args, NULL);
		if (st != ST_OK)
			return st;
		request->has_changed = true;
		if (stability != NFS_UNSTABLE)
			add_to_sync(request, file);
	}
	st = nfs_sync(request);
	/* Another's flush may have been the one to hear that this was lost. */
	if (st != ST_OK || stability == NFS_UNSTABLE ||
	    written->verifier == nfs_write_verifier(request->nfs))
		return st;
	request->has_changed = false;
	return ST_RACED;
}

static const struct {
	uint32_t bit;
	unsigned of_file, of_directory; /* what it needs; 0 if it means nothing */
} rights[] = {
	{ NFS_ACCESS_READ, R_OK, R_OK },   { NFS_ACCESS_LOOKUP, 0, X_OK },
	{ NFS_ACCESS_MODIFY, W_OK, W_OK }, { NFS_ACCESS_EXTEND, W_OK, W_OK },
	{ NFS_ACCESS_DELETE, 0, W_OK },	   { NFS_ACCESS_EXECUTE, X_OK, 0 },
};

static unsigned needs_of(const struct nfs_file *file, size_t right)
{
	return S_ISDIR(file->type) ? rights[right].of_directory : rights[right].of_file;
}

uint32_t nfs_access_bits(const struct nfs_file *file)
{
	uint32_t bits = 0;

	for (size_t i = 0; i < ARRAY_SIZE(rights); i++)
		bits |= needs_of(file, i) ? rights[i].bit : 0;
	return bits;
}

enum status nfs_access(struct nfs_request *request, const struct nfs_file *file, uint32_t wanted,
		       uint32_t *allowed)
{
	const struct files_target target = nfs_target(file, "");
	unsigned needed = 0, has = R_OK | X_OK;
	enum status st = ST_OK;

	for (size_t i = 0; i < ARRAY_SIZE(rights); i++)
		needed |= wanted & rights[i].bit ? needs_of(file, i) : 0;
	if (file->export)
		st = files_access(request->call, &target, needed, &has);
	*allowed = 0;
	for (size_t i = 0; i < ARRAY_SIZE(rights); i++)
		*allowed |= has & needs_of(file, i) ? wanted & rights[i].bit : 0;
	return st;
}

static const uint32_t modes[] = {
	[NFS_REGULAR] = S_IFREG,   [NFS_DIRECTORY] = S_IFDIR, [NFS_BLOCK] = S_IFBLK,
	[NFS_CHARACTER] = S_IFCHR, [NFS_LINK] = S_IFLNK,      [NFS_SOCKET] = S_IFSOCK,
	[NFS_FIFO] = S_IFIFO,
};

nfs_type nfs_type_of(uint32_t mode)
{
	nfs_type type = NFS_FIFO;

	while (type > NFS_REGULAR && modes[type] != (mode & S_IFMT))
		type--;
	return type;
}

uint32_t nfs_mode_to_make(nfs_type type)
{
	return type > NFS_REGULAR && type <= NFS_FIFO ? modes[type] : 0;
}

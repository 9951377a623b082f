/* Making, removing and moving names. */
#include "server/nfs/operations.h"
#include "util/clock.h"

enum {
	VERIFIER_BITS = 29 /* that a time's nanoseconds have room for */
};

enum name_fault nfs_copy_name(span sent, char name[NAME_MAX + 1])
{
	if (sent.size == 0)
		return NAME_IS_EMPTY;
	if (sent.size > NAME_MAX)
		return NAME_IS_LONG;
	if (memchr(sent.bytes, '/', sent.size) || memchr(sent.bytes, '\0', sent.size))
		return NAME_HAS_BAD_BYTE;
	memcpy(name, sent.bytes, sent.size);
	name[sent.size] = '\0';
	return strcmp(name, ".") == 0 || strcmp(name, "..") == 0 ? NAME_IS_DOTS : NAME_IS_GOOD;
}

/*
 * An exclusive create's verifier is kept in the nanoseconds of two times that lie within the last
 * second. So it is as durable as the file, and a client that never sets the times sees nothing odd.
 */
static long verifier_part(const nfs_verifier verifier, int part)
{
	return (long)(hash_bytes(verifier, NFS_VERIFIER_SIZE) >> (part * VERIFIER_BITS) &
		      ((1u << VERIFIER_BITS) - 1));
}

static struct timespec time_ending_in(long nanoseconds)
{
	struct timespec now;

	clock_gettime(CLOCK_REALTIME_COARSE, &now);
	return (struct timespec){ now.tv_sec - (nanoseconds > now.tv_nsec), nanoseconds };
}

static bool has_verifier(const struct file_attr *attr, const nfs_verifier verifier)
{
	return S_ISREG(attr->mode) && attr->size == 0 &&
	       attr->accessed.tv_nsec == verifier_part(verifier, 0) &&
	       attr->modified.tv_nsec == verifier_part(verifier, 1);
}

static uint32_t first_mode(const struct nfs_request *request, const struct nfs_making *making)
{
	if (making->setting.change.set_mode)
		return making->setting.change.mode & ALLPERMS;
	return (S_ISDIR(making->type) ? ACCESSPERMS : DEFFILEMODE) & ~request->nfs->server->umask;
}

static enum disposition disposition_for(const struct nfs_making *making)
{
	if (making->is_repeated)
		return DISPOSITION_OPEN;
	if (making->mode != CREATE_UNCHECKED)
		return DISPOSITION_CREATE;
	return making->setting.sets_size && making->setting.size == 0 ? DISPOSITION_OVERWRITE_IF
								      : DISPOSITION_OPEN_IF;
}

static enum status open_file(struct nfs_request *request, const struct files_target *target,
			     struct nfs_making *making)
{
	const struct open_args args = {
		.name = target->name,
		.access = making->access,
		.share = making->access ? making->share : ACCESS_ALL,
		.disposition = disposition_for(making),
		.kind = KIND_FILE,
		.mode = first_mode(request, making),
		.holder = HOLDER_DELEGATION,
		.spares_owner = making->is_repeated,
		.must_be = making->is_repeated ? &making->file.id : NULL,
	};

	return files_open(request->call, &args, &making->opened);
}

static enum status create_file(struct nfs_request *request, const struct files_target *target,
			       struct nfs_making *making)
{
	struct file_attr there;
	enum status st = making->has_found_one ? ST_EXISTS : open_file(request, target, making);

	if (st != ST_EXISTS || making->mode != CREATE_EXCLUSIVE)
		return st;
	making->has_found_one = true;
	st = files_stat(request->call, target, &there);
	if (status_is_unfinished(st))
		return st;
	making->has_found_one = false;
	if (st != ST_OK)
		return st == ST_NOT_FOUND ? ST_RACED : st;
	if (!has_verifier(&there, making->verifier))
		return ST_EXISTS;
	making->is_repeated = true;
	making->file.id = there.id;
	return open_file(request, target, making);
}

static enum status make_link(struct nfs_request *request, const struct files_target *target,
			     struct nfs_making *making)
{
	char text[PATH_MAX];

	if (making->text.size >= sizeof(text))
		return ST_NAME_TOO_LONG;
	if (memchr(making->text.bytes, '\0', making->text.size))
		return ST_INVALID;
	memcpy(text, making->text.bytes, making->text.size);
	text[making->text.size] = '\0';
	return files_symlink(request->call, &target->name, text, &making->opened.attr);
}

static enum status make_name(struct nfs_request *request, const struct files_target *target,
			     struct nfs_making *making)
{
	if (S_ISREG(making->type))
		return create_file(request, target, making);
	making->opened.action = ACTION_CREATED;
	if (S_ISLNK(making->type))
		return make_link(request, target, making);
	return (S_ISDIR(making->type) ? files_mkdir : files_mknod)(
		request->call, &target->name, making->type | first_mode(request, making),
		&making->opened.attr);
}

/* Clients name an owner as a matter of course, which only root may give a file to. */
static void keep_what_is_left(const struct nfs_request *request, struct nfs_making *making)
{
	struct nfs_setting *setting = &making->setting;

	setting->change.set_mode = false;
	setting->change.set_uid &= nfs_acts_as_root(request);
	setting->change.set_gid &= nfs_acts_as_root(request);
	setting->sets_size &= S_ISREG(making->type) && setting->size > 0;
	if (making->mode == CREATE_EXCLUSIVE) {
		setting->change.accessed = time_ending_in(verifier_part(making->verifier, 0));
		setting->change.modified = time_ending_in(verifier_part(making->verifier, 1));
	}
	if (making->opened.action != ACTION_CREATED)
		*setting = NFS_NO_SETTING;
}

enum status nfs_make(struct nfs_request *request, const struct nfs_file *directory,
		     struct nfs_making *making)
{
	struct files_target target = nfs_target(directory, making->name);
	enum status st = making->is_made ? ST_OK : make_name(request, &target, making);

	if (st != ST_OK)
		return st;
	if (!making->is_made) {
		making->is_made = true;
		making->file = nfs_file_of(directory->export, &making->opened.attr);
		making->directory = request->brackets[0];
		keep_what_is_left(request, making);
		if (making->opened.action != ACTION_OPENED || making->is_repeated)
			nfs_note_change(request, &making->file);
		if (making->opened.action == ACTION_CREATED || making->is_repeated)
			nfs_note_change(request, directory);
	}
	target = nfs_target(&making->file, "");
	if (making->access & ACCESS_WRITE)
		target.handle = making->opened.handle;
	return nfs_set(request, &making->file, &target, &making->setting);
}

static enum status sync_after(struct nfs_request *request, enum status st,
			      const struct nfs_file *one, const struct nfs_file *other)
{
	if (st != ST_OK)
		return st;
	nfs_note_change(request, one);
	nfs_note_change(request, other);
	return nfs_sync(request);
}

enum status nfs_remove(struct nfs_request *request, const struct nfs_file *directory,
		       const char *name, enum file_kind kind)
{
	const struct files_target target = nfs_target(directory, name);

	if (request->has_changed)
		return nfs_sync(request);
	return sync_after(request, files_remove(request->call, &target.name, kind, NULL), directory,
			  directory);
}

enum status nfs_rename(struct nfs_request *request, const struct nfs_file *from,
		       const char *old_name, const struct nfs_file *to, const char *new_name)
{
	const struct files_target source = nfs_target(from, old_name),
				  destination = nfs_target(to, new_name);

	if (from->export != to->export)
		return ST_CROSS_DEVICE;
	if (request->has_changed)
		return nfs_sync(request);
	return sync_after(request,
			  files_rename(request->call, &source, &destination.name, true, NULL), to,
			  from);
}

enum status nfs_link(struct nfs_request *request, const struct nfs_file *file,
		     const struct nfs_file *directory, const char *name)
{
	const struct files_target existing = nfs_target(file, ""),
				  target = nfs_target(directory, name);

	if (file->export != directory->export)
		return ST_CROSS_DEVICE;
	if (request->has_changed)
		return nfs_sync(request);
	return sync_after(request, files_link(request->call, &existing, &target.name), file,
			  directory);
}

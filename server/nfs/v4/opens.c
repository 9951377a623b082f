/* OPEN, OPEN_DOWNGRADE and CLOSE (RFC 8881 18.16, 18.18, 18.2). */
#include "server/nfs/v4/compound.h"

_Static_assert(NFS4_SHARE_READ == ACCESS_READ && NFS4_SHARE_WRITE == ACCESS_WRITE,
	       "the bits are the same");

static uint32_t access_of(const nfs4_open *args)
{
	return args->access & NFS4_SHARE_BOTH;
}

static bool is_by_name(const nfs4_claim *claim)
{
	return claim->kind == NFS4_BY_NAME || claim->kind == NFS4_DELEGATED_BY_NAME;
}

static bool is_under_delegation(const nfs4_claim *claim)
{
	return claim->kind == NFS4_DELEGATED_BY_NAME || claim->kind == NFS4_DELEGATED_BY_HANDLE;
}

static bool are_modes_valid(uint32_t access, uint32_t deny)
{
	return (access & NFS4_SHARE_BOTH) && deny <= NFS4_SHARE_BOTH &&
	       !(access & ~(NFS4_SHARE_BOTH | NFS4_WANT_MASK | NFS4_WANT_LATER_MASK)) &&
	       (access & NFS4_WANT_MASK) <= NFS4_WANT_CANCEL;
}

/* Under the mutex. It notes which file a delegation is for. */
static enum status check_claim(struct compound *compound, const nfs4_claim *claim)
{
	const struct client4 *client = compound->session->client;
	const nfs4_stateid *sent = is_by_name(claim) ? &claim->nfs4_claim_u.delegated.delegation
						     : &claim->nfs4_claim_u.delegation;
	struct place4 place = compound->current;
	struct state4 *delegation;

	if (claim->kind == NFS4_RECLAIM)
		return !client->has_reclaimed && files_client_is_in_grace(client->files)
			       ? ST_OK
			       : refuse4(compound, NFS4ERR_NO_GRACE);
	if (!is_under_delegation(claim))
		return client->has_reclaimed ? ST_OK : refuse4(compound, NFS4ERR_GRACE);
	delegation = state4_numbered(client, sent->number);
	if (delegation && is_by_name(claim))
		place.file.id = delegation->file.id;
	compound->progress.making.file.id = place.file.id;
	return take_state(compound, &place, *sent, STATE_DELEGATION, &delegation);
}

static enum status take_how(struct compound *compound, const nfs4_create_how *how,
			    struct nfs_making *making)
{
	const nfs4_exclusive *exclusive = &how->nfs4_create_how_u.exclusive;

	making->mode = CREATE_EXCLUSIVE;
	switch (how->mode) {
	case NFS4_EXCLUSIVE: /* the mode that follows it may be the strictest */
		memcpy(making->verifier, how->nfs4_create_how_u.verifier, NFS_VERIFIER_SIZE);
		making->setting = NFS_NO_SETTING;
		making->setting.change.set_mode = true;
		making->setting.change.mode = S_IRUSR | S_IWUSR;
		return ST_OK;
	case NFS4_EXCLUSIVE_WITH_ATTRS:
		memcpy(making->verifier, exclusive->verifier, NFS_VERIFIER_SIZE);
		return take_setting4(compound, &exclusive->attrs, CAN_SET_EXCLUSIVELY,
				     &making->setting);
	default:
		making->mode = how->mode == NFS4_GUARDED ? CREATE_GUARDED : CREATE_UNCHECKED;
		return take_setting4(compound, &how->nfs4_create_how_u.attrs, CAN_SET,
				     &making->setting);
	}
}

static enum status take_place(struct compound *compound, const nfs4_open *args,
			      struct nfs_making *making)
{
	const struct nfs_file *file = &compound->current.file;
	const nfs4_claim *claim = &args->claim;
	span name = is_under_delegation(claim) ? claim->nfs4_claim_u.delegated.name
					       : claim->nfs4_claim_u.name;
	enum status st;

	if (!is_by_name(claim))
		return check_regular(compound, file);
	st = take_name4(compound, file, name, making->name);
	if (st != ST_OK || file->export)
		return st;
	if (nfs_export_named(compound->base.nfs, name))
		return ST_IS_DIRECTORY;
	return args->create ? ST_READ_ONLY : ST_NOT_FOUND;
}

static enum status prepare(struct compound *compound, const nfs4_open *args)
{
	const struct files_target directory = current_target(compound);
	struct nfs_making *making = &compound->progress.making;
	nfs4_claim_kind kind = args->claim.kind;
	enum status st;

	if (args->owner.name.size > NFS4_LONGEST_OWNER)
		return refuse4(compound, NFS4ERR_BADXDR);
	if (!are_modes_valid(args->access, args->deny) || (args->create && kind != NFS4_BY_NAME))
		return ST_INVALID;
	if (kind == NFS4_ONCE_DELEGATED_BY_NAME || kind == NFS4_ONCE_DELEGATED_BY_HANDLE)
		return ST_UNSUPPORTED;
	making->type = S_IFREG;
	making->access = access_of(args);
	making->share = ACCESS_ALL & ~args->deny;
	pthread_mutex_lock(&compound->v4->lock);
	st = check_claim(compound, &args->claim);
	pthread_mutex_unlock(&compound->v4->lock);
	if (st == ST_OK)
		st = take_place(compound, args, making);
	if (st == ST_OK && args->create)
		st = take_how(compound, args->create, making);
	if (st == ST_OK && is_by_name(&args->claim))
		st = files_stat(compound->base.call, &directory, &compound->progress.attr);
	return st;
}

static enum status reclaim(struct compound *compound, struct nfs_making *making)
{
	const struct reclaim_args args = { .name = current_target(compound).name,
					   .file = compound->current.file.id,
					   .access = making->access,
					   .share = making->share,
					   .holder = HOLDER_DELEGATION };
	bool has_changed;
	enum status st = files_reclaim(compound->base.call, &args, &making->opened, &has_changed);

	if (st == ST_SHARING_VIOLATION || st == ST_REVOKED)
		return refuse4(compound, NFS4ERR_RECLAIM_CONFLICT);
	return st == ST_CHANGED ? refuse4(compound, NFS4ERR_RECLAIM_BAD) : st;
}

/* An open under a delegation was made long ago, perhaps before the file's mode was changed. */
static enum status open_existing(struct compound *compound, struct nfs_making *making)
{
	bool is_old = is_under_delegation(&compound->args.open.claim);
	const struct open_args args = {
		.name = nfs_target(&compound->current.file, making->name).name,
		.access = making->access,
		.share = making->share,
		.kind = KIND_FILE,
		.holder = HOLDER_DELEGATION,
		.spares_owner = is_old,
		.must_be = is_old ? &making->file.id : NULL
	};

	return files_open(compound->base.call, &args, &making->opened);
}

static enum status open_file(struct compound *compound, const nfs4_open *args)
{
	struct nfs_making *making = &compound->progress.making;
	enum status st;

	if (args->create)
		st = nfs_make(&compound->base, &compound->current.file, making);
	else
		st = args->claim.kind == NFS4_RECLAIM ? reclaim(compound, making)
						      : open_existing(compound, making);
	if (st == ST_OK || making->is_made)
		compound->progress.handle = making->opened.handle;
	if (st == ST_SYMLINK || (st == ST_UNSUPPORTED && !making->is_made))
		return refuse4(compound, st == ST_SYMLINK ? NFS4ERR_SYMLINK : NFS4ERR_WRONG_TYPE);
	return st;
}

static struct state4 *find_or_add_open(struct client4 *client, const struct nfs_file *file,
				       const struct client_key *owner)
{
	struct state4 *open = NULL;

	while ((open = state4_on_file(client, &file->id, STATE_OPEN, open)))
		if (!open->is_revoked && open->file.export == file->export &&
		    client_key_equal(&open->owner, owner))
			return open;
	open = client->has_ended ? NULL : state4_new(client, STATE_OPEN, file);
	if (open)
		open->owner = *owner;
	return open;
}

static nfs4_change_info change_by(struct compound *compound, const struct nfs_making *making)
{
	uint64_t same;

	if (making->opened.action == ACTION_CREATED)
		return change_info_of(compound->v4, &making->directory);
	same = is_by_name(&compound->args.open.claim)
		       ? change_of(compound->v4, &compound->progress.attr)
		       : 0;
	return (nfs4_change_info){ false, same, same };
}

/* Under the mutex. */
static enum status record(struct compound *compound, const nfs4_open *args,
			  const struct client_key *owner)
{
	const struct nfs_making *making = &compound->progress.making;
	const struct nfs_file file =
		nfs_file_of(compound->current.file.export, &making->opened.attr);
	struct state4 *open = find_or_add_open(compound->session->client, &file, owner);
	unsigned mode = open_mode(access_of(args), args->deny);
	struct offer offer;
	enum status st;

	if (!open)
		return compound->session->client->has_ended ? ST_LAPSED : ST_NO_MEMORY;
	set_current(compound, file);
	st = offer_delegation(compound, &making->opened.attr, &offer);
	if (st != ST_OK && open->sequence == 0)
		state4_free(open);
	if (st != ST_OK)
		return st;
	if (!open->handles[mode]) {
		open->handles[mode] = compound->progress.handle;
		compound->progress.handle = 0;
	}
	writer_put(&compound->base.reply, nfs4_opened,
		   &(nfs4_opened){ advance_state(compound, open), change_by(compound, making),
				   NFS4_HAS_POSIX_LOCKS });
	put_what_was_made(compound, making);
	put_offer(&compound->base.reply, &offer);
	return ST_OK;
}

/* A client is told to wait only for what will end: its own delegations' return. */
static enum status explain_full(struct compound *compound, const nfs4_open *args)
{
	struct client4 *client = compound->session->client;
	bool will_pass;

	pthread_mutex_lock(&compound->v4->lock);
	will_pass = delegations_make_room(client) ||
		    client->recalled_count > is_under_delegation(&args->claim);
	pthread_mutex_unlock(&compound->v4->lock);
	return will_pass ? ST_BUSY : ST_NO_SPACE;
}

enum status do4_open(struct compound *compound)
{
	const nfs4_open *args = &compound->args.open;
	enum status st = compound->progress.is_prepared ? ST_OK : prepare(compound, args);
	struct client_key owner;

	compound->progress.is_prepared = st == ST_OK;
	if (st == ST_OK)
		st = take_owner(compound, args->owner.name, &owner) ? open_file(compound, args)
								    : ST_NO_MEMORY;
	if (st != ST_OK)
		return st == ST_TOO_MANY_OPEN ? explain_full(compound, args) : st;
	pthread_mutex_lock(&compound->v4->lock);
	st = record(compound, args, &owner);
	pthread_mutex_unlock(&compound->v4->lock);
	compound->base.has_changed |= st == ST_OK;
	return st;
}

/* What is left must be just what some of the owner's OPENs add up to. */
enum status do4_downgrade(struct compound *compound)
{
	const nfs4_downgrade *args = &compound->args.downgrade;
	unsigned wanted = open_mode(args->access & NFS4_SHARE_BOTH, args->deny & NFS4_SHARE_BOTH),
		 left = 0;
	struct state4 *open;
	enum status st = take_state(compound, &compound->current, args->state, STATE_OPEN, &open);
	nfs4_stateid id;

	if (st != ST_OK)
		return st;
	for (unsigned mode = 0; mode < OPEN_MODES; mode++)
		left |= open->handles[mode] && !(mode & ~wanted) ? mode : 0;
	if (!are_modes_valid(args->access, args->deny) || left != wanted)
		return ST_INVALID;
	for (unsigned mode = 0; mode < OPEN_MODES; mode++) {
		if (!open->handles[mode] || !(mode & ~wanted))
			continue;
		files_client_close(compound->base.client, open->handles[mode]);
		open->handles[mode] = 0;
	}
	id = advance_state(compound, open);
	writer_put(&compound->base.reply, nfs4_stateid, &id);
	return ST_OK;
}

enum status do4_close(struct compound *compound)
{
	struct state4 *open;
	enum status st = take_state(compound, &compound->current, compound->args.close.state,
				    STATE_OPEN, &open);

	if (st != ST_OK)
		return st;
	state4_free(open);
	compound->current.state = NO_STATEID;
	writer_put(&compound->base.reply, nfs4_stateid, &NO_STATEID);
	return ST_OK;
}

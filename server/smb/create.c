/* CREATE, as a row of stages, each of which is one call of the file layer or none. */
#include <sys/stat.h>

#include "server/smb/create.h"
#include "server/smb/eas.h"
#include "server/smb/pipe.h"
#include "util/path.h"

#define ATTRIBUTE_RIGHTS (FILE_READ_ATTRIBUTES | FILE_WRITE_ATTRIBUTES | FILE_SYNCHRONIZE)

struct create {
	struct create_args args;
	size_t stage;
	struct open *open; /* nobody else knows of it before the end */
	struct holder *holder;
	bool has_lease_file;
	struct file_id lease_file, file; /* the second, of a stream */
	struct open_result result;
	unsigned permitted;
};

static struct file_name name_of(const struct create *create)
{
	/* A name that is to be new may stand beside another form of itself, as on NTFS. */
	bool is_new = create->args.disposition == DISPOSITION_CREATE && !*create->args.path.stream;

	return (struct file_name){ .path = create->args.path.path,
				   .follow = true,
				   .matching = is_new ? MATCH_ANY_CASE : MATCH_ANY_FORM };
}

static uint32_t mode_for(const struct request *request, bool is_directory)
{
	return (is_directory ? 0777 : 0666) & ~request->connection->server->umask;
}

static enum status find_maximum(struct request *request, struct create *create)
{
	bool may_write = request->tree->access.may_write;
	unsigned permitted;
	enum status st;

	if (!(create->args.access & FILE_MAXIMUM_ALLOWED))
		return ST_OK;
	st = files_permitted(request->call, &(struct files_target){ .name = name_of(create) },
			     &permitted);
	if (status_is_unfinished(st))
		return st;
	if (st != ST_OK)
		permitted = may_write ? ACCESS_ALL : ACCESS_READ;
	create->args.access =
		(create->args.access & ~FILE_MAXIMUM_ALLOWED) | rights_of(permitted, may_write);
	return (create->args.options & OPTION_DELETE_ON_CLOSE) &&
			       !(create->args.access & FILE_DELETE)
		       ? ST_DENIED
		       : ST_OK;
}

static unsigned access_of(uint32_t rights)
{
	return (rights & (FILE_READ_DATA | FILE_EXECUTE) ? ACCESS_READ : 0) |
	       (rights & (FILE_WRITE_DATA | FILE_APPEND_DATA) ? ACCESS_WRITE : 0) |
	       (rights & FILE_DELETE ? ACCESS_DELETE : 0);
}

/* A stream keeps its file open, and keeps it from being deleted unless it shares that. */
static enum status open_streams_file(struct request *request, struct create *create)
{
	const struct create_args *args = &create->args;
	bool must_exist =
		args->disposition == DISPOSITION_OPEN || args->disposition == DISPOSITION_OVERWRITE;
	const struct open_args file = {
		.name = name_of(create),
		.access = ACCESS_HOLDS,
		.share = access_of(args->access) ? args->share | ACCESS_READ | ACCESS_WRITE
						 : ACCESS_ALL,
		.disposition = must_exist ? DISPOSITION_OPEN : DISPOSITION_OPEN_IF,
		.mode = mode_for(request, false),
		.dos_attributes = args->attributes,
	};
	enum status st =
		*args->path.stream ? files_open(request->call, &file, &create->result) : ST_OK;

	if (st == ST_OK) {
		create->open->file_handle = create->result.handle;
		create->file = create->result.attr.id;
	}
	return st;
}

static unsigned rights_wanted(const struct create_args *args)
{
	if (args->lease.version)
		return args->lease.state;
	if (args->oplock == OPLOCK_BATCH || args->oplock == OPLOCK_EXCLUSIVE)
		return args->oplock == OPLOCK_BATCH ? CACHE_BATCH : CACHE_LEVEL1;
	return args->oplock == OPLOCK_LEVEL2 ? CACHE_LEVEL2 : CACHE_NONE;
}

static enum file_kind kind_of(const struct create_args *args)
{
	if ((args->options & OPTION_DIRECTORY) || args->path.names_directory)
		return KIND_DIRECTORY;
	return (args->options & OPTION_NON_DIRECTORY) || args->path.names_data ? KIND_FILE
									       : KIND_ANY;
}

static enum open_reach reach_of(uint32_t rights)
{
	if (rights & ~(ATTRIBUTE_RIGHTS | FILE_READ_CONTROL))
		return REACH_FURTHER;
	return rights & FILE_READ_CONTROL ? REACH_SECURITY : REACH_ATTRIBUTES;
}

static enum status open_file(struct request *request, struct create *create)
{
	const struct create_args *args = &create->args;
	const struct file_name stream = { .base = &create->file,
					  .path = "",
					  .stream = args->path.stream };
	const struct open_args file = {
		.name = *args->path.stream ? stream : name_of(create),
		.access = access_of(args->access),
		.share = args->share,
		.disposition = args->disposition,
		.kind = kind_of(args),
		.mode = mode_for(request, kind_of(args) == KIND_DIRECTORY),
		.rights = rights_wanted(args),
		.holder = args->lease.version ? HOLDER_LEASE : HOLDER_OPLOCK,
		.not_on_directory = args->lease.version != 2,
		.delete_on_close = args->options & OPTION_DELETE_ON_CLOSE,
		.reach = reach_of(args->access),
		.dos_attributes = args->attributes,
		.must_be = create->has_lease_file ? &create->lease_file : NULL,
	};
	enum status st;

	files_call_use_keys(request->call, args->lease.version ? create->holder->space : 0,
			    create->holder ? create->holder->key : NULL,
			    args->lease.flags & LEASE_HAS_PARENT_KEY ? args->lease.parent_key
								     : NULL);
	st = files_open(request->call, &file, &create->result);
	if (st == ST_OK)
		create->open->handle = create->result.handle;
	return st == ST_NOT_DIRECTORY && file.kind != KIND_DIRECTORY ? ST_PATH_NOT_FOUND : st;
}

static enum status set_eas(struct request *request, struct create *create)
{
	if (create->result.action == ACTION_OPENED)
		return ST_OK;
	return eas_set(request->call, create->open->handle, &create->args.eas);
}

static enum status ask_writer(struct request *request, struct create *create)
{
	if (!create->result.size_may_lag)
		return ST_OK;
	return files_stat(request->call, &(struct files_target){ .handle = create->open->handle },
			  &create->result.attr);
}

static enum status find_permitted(struct request *request, struct create *create)
{
	enum status st = ST_OK;

	if (create->args.wants_maximal_access)
		st = files_permitted(request->call,
				     &(struct files_target){ .name = name_of(create) },
				     &create->permitted);
	return status_is_unfinished(st) ? st : ST_OK;
}

static enum status run(struct request *request)
{
	static enum status (*const stages[])(struct request *, struct create *) = {
		find_maximum, open_streams_file, open_file, set_eas, ask_writer, find_permitted
	};
	struct create *create = request->state;

	if (!request->tree->access.share)
		return ST_OK;
	for (; create->stage < ARRAY_SIZE(stages); create->stage++) {
		enum status st = stages[create->stage](request, create);

		if (st != ST_OK)
			return st;
	}
	return ST_OK;
}

static nt_status find_holder(struct request *request, struct create *create)
{
	const struct create_args *args = &create->args;
	struct lane *lane = request->connection->lane;
	struct holder *holder;

	if (args->lease.version)
		holder = holder_begin_create(lane, lease_space(request->connection),
					     args->lease.key, args->lease.version);
	else
		holder = holder_begin_create(lane, request->session->info.id,
					     (uint64_t[]){ create->open->id, 0 }, 0);
	if (!holder)
		return NT_INSUFFICIENT_RESOURCES;
	create->holder = holder;
	create->has_lease_file = holder->has_file;
	create->lease_file = holder->file;
	return NT_OK;
}

static nt_status prepare(struct request *request)
{
	struct create *create = request->state;
	const struct create_args *args = &create->args;
	nt_status status = create_args_take(request, &create->args);

	if (status != NT_OK)
		return status;
	if (request->session->is_anonymous ||
	    (request->tree->access.share && !request->tree->access.may_write &&
	     (args->access & FILE_ALL_RIGHTS & ~FILE_READING_RIGHTS)))
		return NT_ACCESS_DENIED;
	create->open = open_new(request->tree);
	if (!create->open)
		return NT_INSUFFICIENT_RESOURCES;
	if (!request->tree->access.share) {
		create->result.attr.mode = S_IFIFO;
		return pipe_open(create->open, args->path.path);
	}
	return args->lease.version || rights_wanted(args) ? find_holder(request, create) : NT_OK;
}

/* Each but the last must be told where the next begins. */
static void put_context(struct writer *out, size_t *previous, const char *tag, uint32_t size)
{
	put_padding(out, FRAME_START, 8);
	if (*previous)
		patch_u32(out, *previous, out->size - *previous);
	*previous = out->size;
	put_u32(out, 0);
	put_u16(out, 16);
	put_u32(out, 4);
	put_u16(out, 24);
	put_u32(out, size);
	put_bytes(out, tag, 4);
	put_u32(out, 0);
}

static void put_lease(struct writer *out, size_t *previous, const struct holder *holder,
		      const struct open_result *result)
{
	put_context(out, previous, "RqLs", holder->lease_version == 2 ? 52 : 32);
	put_u64(out, holder->key[0]);
	put_u64(out, holder->key[1]);
	put_u32(out, result->rights);
	put_u32(out, (result->grant_is_breaking ? LEASE_IS_BREAKING : 0) |
			     (holder->has_parent_key ? LEASE_HAS_PARENT_KEY : 0));
	put_u64(out, 0);
	if (holder->lease_version != 2)
		return;
	put_u64(out, holder->parent_key[0]);
	put_u64(out, holder->parent_key[1]);
	put_u32(out, holder->epoch);
}

static void put_contexts(struct request *request, const struct create *create, bool has_lease)
{
	struct writer *out = &request->reply;
	size_t start = out->size, previous = 0;

	if (create->args.wants_maximal_access) {
		put_context(out, &previous, "MxAc", 8);
		put_u32(out, NT_OK);
		put_u32(out, create->open->pipe ? FILE_ALL_RIGHTS
						: rights_of(create->permitted,
							    request->tree->access.may_write));
	}
	if (create->args.wants_file_id) {
		put_context(out, &previous, "QFid", 32);
		put_u64(out, create->open->file.inode);
		put_u64(out, create->open->file.filesystem);
		put_zeros(out, 16);
	}
	if (has_lease)
		put_lease(out, &previous, create->holder, &create->result);
	if (!previous)
		return;
	patch_u32(out, start - 8, start - FRAME_START);
	patch_u32(out, start - 4, out->size - start);
}

static uint8_t level_of(unsigned rights)
{
	if (rights & CACHE_W)
		return rights & CACHE_H ? OPLOCK_BATCH : OPLOCK_EXCLUSIVE;
	return rights ? OPLOCK_LEVEL2 : OPLOCK_NONE;
}

static void put_reply(struct request *request, const struct create *create)
{
	static const uint32_t actions[] = { [ACTION_SUPERSEDED] = 0,
					    [ACTION_OPENED] = 1,
					    [ACTION_CREATED] = 2,
					    [ACTION_OVERWRITTEN] = 3 };
	const struct open_result *result = &create->result;
	int version = create->holder ? create->args.lease.version : 0;
	bool has_lease = version == 2 || (version == 1 && !S_ISDIR(result->attr.mode));
	struct writer *out = &request->reply;

	put_u16(out, 89);
	put_u16(out, has_lease ? OPLOCK_LEASE : version ? OPLOCK_NONE : level_of(result->rights));
	put_u32(out, actions[result->action]);
	put_open_facts(out, &result->attr, create->open->is_hidden);
	put_u32(out, 0);
	put_u64(out, create->open->id);
	put_u64(out, create->open->id);
	put_u64(out, 0);
	put_contexts(request, create, has_lease);
}

static void join_holder(struct create *create)
{
	const struct create_args *args = &create->args;
	struct holder *holder = create->holder;

	if (!holder->has_file) {
		holder->lease_version = args->lease.version;
		holder->epoch = args->lease.epoch;
		holder->has_parent_key = args->lease.flags & LEASE_HAS_PARENT_KEY;
		holder->parent_key[0] = holder->has_parent_key ? args->lease.parent_key[0] : 0;
		holder->parent_key[1] = holder->has_parent_key ? args->lease.parent_key[1] : 0;
	}
	holder_take_grant(holder, create->open, &create->result);
}

static void publish(struct request *request, struct create *create)
{
	const struct file_attr *attr = &create->result.attr;
	struct open *open = create->open;

	open->file = open->file_handle ? create->file : attr->id;
	open->access =
		create->args.access & FILE_MAXIMUM_ALLOWED ? FILE_ALL_RIGHTS : create->args.access;
	open->options = create->args.options;
	open->type = attr->mode & S_IFMT;
	open->is_hidden = name_is_hidden(path_leaf(create->args.path.path));
	open->is_sealed = request->sealed_by != NULL;
	open->dos_attributes = attr->dos_attributes;
	open->write_time.real = attr->modified;
	open_publish(open);
	if (create->holder)
		join_holder(create);
	request->last_open_id = open->id;
	put_reply(request, create);
}

static void finish(struct request *request)
{
	struct create *create = request->state;
	struct holder *holder = create->holder;

	if (request->tree->ended)
		request->status =
			request->session->ended ? NT_USER_SESSION_DELETED : NT_NETWORK_NAME_DELETED;
	/* Two creates may have raced to give one key to different files. */
	if (request->status == NT_OK && holder && holder->has_file &&
	    !file_id_equal(&holder->file, &create->result.attr.id))
		request->status = NT_INVALID_PARAMETER;
	if (request->status == NT_OK)
		publish(request, create);
	if (holder) {
		holder->unsent_grants++;
		request->announcing[request->announcing_count++] = holder;
	}
	if (create->open)
		open_put(create->open);
}

const struct command create_command = {
	.size = 57,
	.needs = NEEDS_TREE,
	.state_size = sizeof(struct create),
	.prepare = prepare,
	.run = run,
	.finish = finish,
};

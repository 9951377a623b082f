/* The administrator's list of locks, of those who wait for them, and of semaphores. */
#include "server/files/inspect.h"

#include "server/files/internal.h"
#include "util/json.h"

/* A node's rows. Those of one client come in runs, and share what `about` says of it. */
struct rows {
	json_t *all;
	const struct node *node;
	uint64_t client;
	json_t *about;
};

/* JSON's numbers do not reach as far as a lock can. */
static json_t *describe_range(const struct lock *lock)
{
	if (lock->rules != RULES_POSIX && lock->rules != RULES_WINDOWS)
		return json_null();
	if (lock->rules == RULES_POSIX && lock->range.length == 0)
		return json_sprintf("%ju+", (uintmax_t)lock->range.offset);
	return json_sprintf("%ju+%ju", (uintmax_t)lock->range.offset,
			    (uintmax_t)lock->range.length);
}

/* NULL for a waiter that has yet to hear that its client's last handle is closed. */
static json_t *about_client(struct rows *rows, uint64_t client)
{
	const struct handle *handle;

	if (client == rows->client)
		return rows->about;
	handle = node_find_handle_of(rows->node, client);
	json_decref(rows->about);
	rows->about = handle ? describe_whose(handle) : NULL;
	rows->client = client;
	return rows->about;
}

static void add_row(struct rows *rows, const struct lock *lock, const char *state)
{
	static const char *const rules[LOCK_RULES] = { [RULES_POSIX] = "posix",
						       [RULES_WHOLE_FILE] = "whole-file",
						       [RULES_WINDOWS] = "windows",
						       [RULES_UNIT] = "unit" };
	json_t *row = json_copy(about_client(rows, lock->owner.client));

	if (!row)
		return;
	/* clang-format off */
	json_object_update_new(row, json_pack("{ss ss ss so so?}",
		"state", state,
		"rules", rules[lock->rules],
		"kind", lock->kind == LOCK_EXCLUSIVE ? "exclusive" : "shared",
		"range", describe_range(lock),
		"pid", lock->pid ? json_integer(lock->pid) : NULL));
	/* clang-format on */
	json_array_append_new(rows->all, row);
}

static bool add_held(const struct lock *lock, void *rows)
{
	add_row(rows, lock, "held");
	return true;
}

static json_t *describe_semaphore(const struct node *node)
{
	const struct handle *handle = container_of(node->handles.next, struct handle, in_node);
	struct semaphore_state state = semaphore_state(node);

	/* clang-format off */
	return json_pack("{so so ss sI sI sI}",
		"share", json_text(handle->share->config->name),
		"semaphore", json_text(handle->link->name),
		"state", "open",
		"count", (json_int_t)state.count,
		"value", (json_int_t)state.value,
		"opens", (json_int_t)state.opens);
	/* clang-format on */
}

static void add_rows(struct node *node, void *all)
{
	const struct lock_file *file = &node->core.locks;
	struct rows rows = { .all = all, .node = node };

	if (file->table.units && !list_empty(&node->handles))
		json_array_append_new(all, describe_semaphore(node));
	lock_table_each(&file->table, add_held, &rows);
	list_each(at, &file->queue)
		add_row(&rows, &container_of(at, struct lock_member, link)->lock, "waiting");
	json_decref(rows.about);
}

json_t *files_describe_locks(struct files *files)
{
	json_t *all = json_array();

	nodes_each(files, NODES_IN_USE, add_rows, all);
	return all;
}

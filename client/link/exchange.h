/* One call to the server and its reply; usually a chain of steps. */
#ifndef CLIENT_LINK_EXCHANGE_H
#define CLIENT_LINK_EXCHANGE_H

#include "proto/native.h"
#include "util/status.h"
#include "util/task.h"

enum {
	EXCHANGE_STEPS = TN_MAX_STEPS
};

struct link;

/* Starts zeroed. Whatever its steps and data point to is borrowed until it has finished. */
struct exchange {
	uint64_t key;	/* 0: it breaks even this client's oplocks */
	uint32_t term;	/* if not 0, it ends as ST_LAPSED in any other term of the lease */
	uint64_t epoch; /* if not 0, it is part of that session's recovery, and ends with it */
	tn_step steps[EXCHANGE_STEPS];
	unsigned step_count;
	const void *data;
	size_t data_size;
	/* If set, it is called on the link's thread, and nobody may wait for the exchange. */
	void (*done)(struct exchange *exchange);
	/* On that thread too, as it waits on the server or for it. May be NULL. */
	void (*on_parked)(struct exchange *exchange);

	enum status status;
	tn_reply reply; /* has a result of the right kind for each step that succeeded */
	struct record *record;
	const char *reply_data;
	size_t reply_size;

	/* The link's. */
	struct link *link;
	struct task task;
	pthread_cond_t *waiter;
	uint32_t xid;
	bool parked, finished, is_lent, is_under_way;
};

/* Returns the new step's arguments, for the caller to fill in. */
tn_args *exchange_add(struct exchange *exchange, tn_op op, tn_target target);

#define STEP(exchange, op, target, member) (exchange_add(exchange, op, target)->tn_args_u.member)
#define RESULT(exchange, index, member) \
	((exchange)->reply.results.results_val[index].tn_result_u.member)

static inline unsigned exchange_steps_done(const struct exchange *exchange)
{
	return exchange->reply.results.results_len;
}

/* Decodes the reply, and takes the record. Returns false if it does not fit the request. */
bool exchange_take_reply(struct exchange *exchange, struct rpc_message *message,
			 struct record *record);

/* Frees the reply, and makes the exchange as new. */
void exchange_clear(struct exchange *exchange);

/* Frees the reply, and keeps the steps from number `first` on, to be submitted again. */
void exchange_rewind(struct exchange *exchange, unsigned first);

static inline tn_name path_name(const char *path, bool follow)
{
	return (tn_name){ .path = (char *)path, .follow = follow };
}

static inline tn_target by_path(const char *path, bool follow)
{
	return (tn_target){ .kind = TN_BY_NAME, .tn_target_u.name = path_name(path, follow) };
}

static inline tn_name leaf_name(const tn_id *directory, const char *leaf)
{
	return (tn_name){ (tn_id *)directory, (char *)leaf, false };
}

static inline tn_target by_leaf(const tn_id *directory, const char *leaf)
{
	return (tn_target){ .kind = TN_BY_NAME, .tn_target_u.name = leaf_name(directory, leaf) };
}

static inline tn_target by_id(const tn_id *id)
{
	return by_leaf(id, "");
}

static inline tn_target by_handle(uint64_t handle)
{
	return (tn_target){ .kind = TN_BY_HANDLE, .tn_target_u.handle = handle };
}

#define JUST_OPENED ((tn_target){ .kind = TN_JUST_OPENED })
#define NO_TARGET ((tn_target){ .kind = TN_NOTHING })

#endif

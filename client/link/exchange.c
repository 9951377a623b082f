#include "client/link/exchange.h"

#include <assert.h>
#include <stdlib.h>
#include <string.h>

tn_args *exchange_add(struct exchange *exchange, tn_op op, tn_target target)
{
	tn_step *step = &exchange->steps[exchange->step_count];

	assert(exchange->step_count < EXCHANGE_STEPS);
	exchange->step_count++;
	*step = (tn_step){ .target = target, .args.op = op };
	return &step->args;
}

/* A name from the server is later joined to paths, local ones too. */
static bool names_are_plain(const tn_page *page)
{
	for (u_int i = 0; i < page->entries.entries_len; i++) {
		const char *name = page->entries.entries_val[i].name;

		if (!*name || strchr(name, '/') || strcmp(name, ".") == 0 ||
		    strcmp(name, "..") == 0)
			return false;
	}
	return true;
}

static bool result_fits(const tn_args *args, const tn_result *result, size_t *data_size)
{
	if (result->op != args->op)
		return false;
	switch (args->op) {
	case TN_READ:
		*data_size += result->tn_result_u.length;
		return result->tn_result_u.length <= args->tn_args_u.read.length;
	case TN_GET_XATTR:
	case TN_LIST_XATTRS:
		*data_size += result->tn_result_u.length;
		return result->tn_result_u.length <= args->tn_args_u.xattr.length;
	case TN_ACQUIRE:
		*data_size += result->tn_result_u.acquired.length;
		return result->tn_result_u.acquired.length <= args->tn_args_u.acquire.room;
	case TN_WATCH:
		*data_size += result->tn_result_u.changes.length;
		return result->tn_result_u.changes.length <= args->tn_args_u.watch.room;
	case TN_COPY:
		return result->tn_result_u.copied.length <= args->tn_args_u.copy.source.length;
	case TN_LIST:
		return names_are_plain(&result->tn_result_u.page);
	default:
		return true;
	}
}

static bool reply_fits(const struct exchange *exchange)
{
	unsigned done = exchange_steps_done(exchange);
	size_t data_size = 0;

	if (exchange->reply.status == ST_OK ? done != exchange->step_count
					    : done >= exchange->step_count)
		return false;
	for (unsigned i = 0; i < done; i++)
		if (!result_fits(&exchange->steps[i].args, &exchange->reply.results.results_val[i],
				 &data_size))
			return false;
	return data_size == exchange->reply_size;
}

static void drop_reply(struct exchange *exchange)
{
	xdr_free((xdrproc_t)xdr_tn_reply, &exchange->reply);
	exchange->reply = (tn_reply){ 0 };
	free(exchange->record);
	exchange->record = NULL;
}

bool exchange_take_reply(struct exchange *exchange, struct rpc_message *message,
			 struct record *record)
{
	exchange->record = record;
	if (rpc_take(message, (xdrproc_t)xdr_tn_reply, &exchange->reply) &&
	    rpc_take_data(message, record, &exchange->reply_data, &exchange->reply_size) &&
	    reply_fits(exchange))
		return true;
	drop_reply(exchange);
	return false;
}

void exchange_clear(struct exchange *exchange)
{
	drop_reply(exchange);
	*exchange = (struct exchange){ 0 };
}

void exchange_rewind(struct exchange *exchange, unsigned first)
{
	drop_reply(exchange);
	exchange->step_count -= first;
	memmove(exchange->steps, exchange->steps + first, exchange->step_count * sizeof(tn_step));
	exchange->reply_size = 0;
	exchange->parked = exchange->finished = false;
}

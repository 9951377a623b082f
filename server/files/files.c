/* Setting the file layer up, and taking it down. */
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "server/files/internal.h"

static void init_locks(struct files *files)
{
	for (int i = 0; i < SHARD_COUNT; i++) {
		struct shard *shard = &files->shards[i];

		pthread_mutex_init(&shard->lock, NULL);
		list_init(&shard->nodes);
		list_init(&shard->resting);
		list_init(&shard->timed);
		list_init(&shard->lingering);
		shard->env = (struct oplock_env){
			.break_timeout_ms = files->config->break_timeout_ms,
			.notify = breaks_notify,
			.wake = call_wake,
		};
	}
	for (int i = 0; i < GATE_COUNT; i++)
		pthread_mutex_init(&files->gates[i].lock, NULL);
	for (int i = 0; i < FLUSH_TURNS; i++)
		pthread_mutex_init(&files->flush_turns[i], NULL);
	pthread_mutex_init(&files->clients_lock, NULL);
	list_init(&files->clients);
}

struct files *files_new(const struct config *config, struct loop *loop, struct pool *workers,
			struct events *events, struct problem *problem)
{
	struct files *files = calloc(1, sizeof(*files));

	if (!files) {
		problem_format(problem, "%s", strerror(ENOMEM));
		return NULL;
	}
	files->config = config;
	files->loop = loop;
	files->workers = workers;
	files->events = events;
	init_locks(files);
	if (!grace_open(files, problem)) {
		files_free(files);
		return NULL;
	}
	for (int i = 0; i < SHARD_COUNT;
	     i++) /* so that none of an earlier run is taken for this one's */
		files->shards[i].env.last_sequence = pulse_first_number(files->grace.pulse);
	files->vfs = vfs_new((unsigned)config->descriptors, problem);
	if (!files->vfs || !breaks_start_timer(files) || !lock_turns_start(files) ||
	    !lingering_start(files) || !shares_open(files, problem) ||
	    !outside_open(files, problem)) {
		files_free(files);
		return NULL;
	}
	return files;
}

void files_free(struct files *files)
{
	if (!files)
		return;
	outside_close(files);
	if (files->sweep_timer)
		event_free(files->sweep_timer);
	if (files->lock_waiting.timer)
		event_free(files->lock_waiting.timer);
	lingering_stop(files);
	grace_close(files);
	shares_close(files);
	vfs_free(files->vfs);
	free(files);
}

bool files_is_idle(struct files *files)
{
	return atomic_load(&files->busy) == 0;
}

void files_use_archive(struct files *files, struct name_archive *archive)
{
	vfs_use_archive(files->vfs, archive);
}

void files_note_handle(struct files *files, const struct share *share, const struct file_id *file)
{
	vfs_archive_name(files->vfs, file);
	if (share->config->local_access != LOCAL_NONE)
		vfs_follow(share->export, file);
}

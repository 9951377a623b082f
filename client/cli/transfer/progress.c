#include "client/cli/transfer/progress.h"

#include <stdio.h>
#include <unistd.h>

#include "util/clock.h"
#include "util/macros.h"
#include "util/units.h"

#define ERASE_LINE "\r\033[K"

enum {
	REDRAW_MS = 200
};

void progress_start(struct progress *progress)
{
	uint64_t now_ms = clock_ms();

	*progress = (struct progress){ .started_ms = now_ms,
				       .drawn_ms = now_ms,
				       .is_wanted = isatty(STDERR_FILENO) };
}

static void draw(struct progress *progress, uint64_t total)
{
	double seconds = (double)MAX(clock_ms() - progress->started_ms, 1) / 1000;
	char amount[64];

	if (total > progress->bytes && progress->files == 0)
		snprintf(amount, sizeof(amount), "%d%% of %s",
			 (int)(100 * (double)progress->bytes / (double)total),
			 format_size(total).text);
	else
		snprintf(amount, sizeof(amount), "%ju file%s", (uintmax_t)progress->files,
			 progress->files == 1 ? "" : "s");
	fprintf(stderr, ERASE_LINE "%s, %s, %s/s", amount, format_size(progress->bytes).text,
		format_size((uint64_t)((double)progress->bytes / seconds)).text);
	progress->is_shown = true;
}

void progress_add(struct progress *progress, uint64_t bytes, uint64_t total)
{
	progress->bytes += bytes;
	if (progress->is_wanted && clock_ms() - progress->drawn_ms >= REDRAW_MS) {
		progress->drawn_ms = clock_ms();
		draw(progress, total);
	}
}

void progress_clear(struct progress *progress)
{
	if (progress->is_shown)
		fputs(ERASE_LINE, stderr);
	progress->is_shown = false;
}

void progress_finish(struct progress *progress)
{
	if (!progress->is_wanted || progress->files == 0)
		return;
	draw(progress, 0);
	fputc('\n', stderr);
}

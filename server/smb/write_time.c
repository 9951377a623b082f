/*
 * The file's time of modification always changes at once. But through the handle that writes,
 * Windows programs expect it to change once, two seconds after the first write, and then not
 * again before the close. Any other change of it is shown as it is.
 */
#include "server/smb/state.h"
#include "util/clock.h"

enum {
	DELAY_MS = 2000
};

static bool is_own_write(const struct write_time *time, const struct file_attr *attr)
{
	return attr->modified.tv_sec == time->real.tv_sec &&
	       attr->modified.tv_nsec == time->real.tv_nsec;
}

static bool delay_is_over(const struct write_time *time)
{
	return clock_ms() - time->first_write_ms >= DELAY_MS;
}

void write_time_note_write(struct write_time *time, struct timespec modified)
{
	if (!timespec_before(time->real,
			     modified)) /* it is held, or a later write came back first */
		return;
	if (time->phase == WRITE_TIME_CURRENT ||
	    (time->phase == WRITE_TIME_DELAYED && delay_is_over(time))) {
		time->phase =
			time->phase == WRITE_TIME_CURRENT ? WRITE_TIME_DELAYED : WRITE_TIME_FROZEN;
		time->first_write_ms = clock_ms();
		time->shown = time->real;
	}
	time->real = modified;
}

void write_time_show(const struct write_time *time, struct file_attr *attr)
{
	if (is_own_write(time, attr) &&
	    (time->phase == WRITE_TIME_FROZEN ||
	     (time->phase == WRITE_TIME_DELAYED && !delay_is_over(time))))
		attr->modified = time->shown;
}

void write_time_settle(struct write_time *time, const struct timespec *modified)
{
	time->phase = WRITE_TIME_CURRENT;
	if (modified)
		time->real = *modified;
}

bool write_time_is_due_at_close(const struct write_time *time, const struct file_attr *attr)
{
	return time->phase == WRITE_TIME_FROZEN && is_own_write(time, attr);
}

#include "util/boot.h"

#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "util/clock.h"

struct timespec boot_time(void)
{
	return (struct timespec){ .tv_sec = clock_wall().tv_sec - (time_t)(clock_ms() / 1000) };
}

/* Where the kernel's is hidden, the minute of the boot will nearly always do. */
struct boot_id boot_id(void)
{
	struct boot_id id = { { 0 } };
	int fd = open("/proc/sys/kernel/random/boot_id", O_RDONLY | O_CLOEXEC);

	if (fd < 0 || read(fd, id.text, sizeof(id.text) - 1) <= 0)
		snprintf(id.text, sizeof(id.text), "%lld", (long long)boot_time().tv_sec / 60);
	if (fd >= 0)
		close(fd);
	return id;
}

bool boot_is_this(const struct boot_id *id)
{
	return memcmp(id->text, boot_id().text, sizeof(id->text)) == 0;
}

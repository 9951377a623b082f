/* A user's program: it sees only what `make install` and pkg-config provide. */
#include <tenure.h>

#include <stdio.h>

int main(void)
{
	struct tenure *session = tenure_new();

	if (!session || tenure_free(session) != 0) {
		fprintf(stderr, "libtenure: %s\n", tenure_error());
		return 1;
	}
	printf("libtenure %s\n", tenure_version());
	return 0;
}

/* What the driver's threads need of its calls. */
#ifndef TESTS_E2E_DRIVER_H
#define TESTS_E2E_DRIVER_H

#include <stdbool.h>

/* The session. Each returns false if it fails. */
bool calls_begin(void);
bool calls_end(void);
void calls_interrupt(void);

/* Makes the call that `line` names, which it cuts up. The caller frees the answer. */
char *calls_answer(char *line);

/* For each thread that has made calls. */
void calls_leave_thread(void);

#endif

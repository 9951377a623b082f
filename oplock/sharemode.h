/* Share modes, as counts, so that a check costs the same however many have the file open. */
#ifndef OPLOCK_SHAREMODE_H
#define OPLOCK_SHAREMODE_H

#include <stdbool.h>

#include "oplock/types.h"

enum {
	ACCESS_BITS = 3
};

struct share_mode {
	unsigned access, share;
};

struct share_table {
	unsigned using[ACCESS_BITS], denying[ACCESS_BITS];
};

/* [MS-FSA] 2.1.5.1.2.2. An open for attributes only neither conflicts nor denies. */
bool share_conflicts(const struct share_table *table, struct share_mode mode);

/* Whether it keeps other opens from reading; and the number of opens that do. */
bool share_denies_reading(struct share_mode mode);
unsigned share_count_denying_reading(const struct share_table *table);
unsigned share_count_writing(const struct share_table *table);

void share_add(struct share_table *table, struct share_mode mode);
void share_remove(struct share_table *table, struct share_mode mode);

#endif

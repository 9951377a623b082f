#include "oplock/sharemode.h"

static bool uses(struct share_mode mode, int bit)
{
	return mode.access >> bit & 1;
}

static bool denies(struct share_mode mode, int bit)
{
	return mode.access && !(mode.share >> bit & 1);
}

bool share_conflicts(const struct share_table *table, struct share_mode mode)
{
	for (int bit = 0; bit < ACCESS_BITS; bit++)
		if ((uses(mode, bit) && table->denying[bit]) ||
		    (denies(mode, bit) && table->using[bit]))
			return true;
	return false;
}

bool share_denies_reading(struct share_mode mode)
{
	return denies(mode, __builtin_ctz(ACCESS_READ));
}

unsigned share_count_denying_reading(const struct share_table *table)
{
	return table->denying[__builtin_ctz(ACCESS_READ)];
}

unsigned share_count_writing(const struct share_table *table)
{
	return table->using[__builtin_ctz(ACCESS_WRITE)];
}

void share_add(struct share_table *table, struct share_mode mode)
{
	for (int bit = 0; bit < ACCESS_BITS; bit++) {
		table->using[bit] += uses(mode, bit);
		table->denying[bit] += denies(mode, bit);
	}
}

void share_remove(struct share_table *table, struct share_mode mode)
{
	for (int bit = 0; bit < ACCESS_BITS; bit++) {
		table->using[bit] -= uses(mode, bit);
		table->denying[bit] -= denies(mode, bit);
	}
}

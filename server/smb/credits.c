/* The window of message ids: [MS-SMB2] 3.3.1.1. */
#include "server/smb/state.h"

static uint8_t *byte_of(struct credits *credits, uint64_t id)
{
	return &credits->used[id % MOST_CREDITS / 8];
}

static uint8_t bit_of(uint64_t id)
{
	return (uint8_t)(1 << id % 8);
}

bool credits_use(struct credits *credits, uint64_t message_id, unsigned charge)
{
	if (message_id < credits->lowest || message_id >= credits->end ||
	    charge > credits->end - message_id)
		return false;
	for (uint64_t id = message_id; id < message_id + charge; id++) {
		if (*byte_of(credits, id) & bit_of(id))
			return false;
		*byte_of(credits, id) |= bit_of(id);
	}
	for (; credits->lowest < credits->end &&
	       (*byte_of(credits, credits->lowest) & bit_of(credits->lowest));
	     credits->lowest++)
		*byte_of(credits, credits->lowest) ^= bit_of(credits->lowest);
	return true;
}

uint16_t credits_grant(struct credits *credits, unsigned wanted)
{
	uint16_t granted = (uint16_t)MIN(wanted, MOST_CREDITS - (credits->end - credits->lowest));

	credits->end += granted;
	return granted;
}

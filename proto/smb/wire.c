#include "proto/smb/wire.h"

#include <stdlib.h>

#include "util/macros.h"

enum {
	FIRST_ROOM = 256
};

uint8_t *put_room(struct writer *writer, size_t size)
{
	if (writer->bad)
		return NULL;
	if (!writer->bytes || size > writer->room - writer->size) {
		size_t room = MAX(writer->size + size, 2 * writer->room) + FIRST_ROOM;
		uint8_t *larger = size < SIZE_MAX / 4 ? realloc(writer->bytes, room) : NULL;

		writer->bad = !larger;
		if (!larger)
			return NULL;
		writer->bytes = larger;
		writer->room = room;
	}
	writer->size += size;
	return writer->bytes + writer->size - size;
}

void put_bytes(struct writer *writer, const void *bytes, size_t size)
{
	uint8_t *room = put_room(writer, size);

	if (room && size > 0)
		memcpy(room, bytes, size);
}

void put_zeros(struct writer *writer, size_t size)
{
	uint8_t *room = put_room(writer, size);

	if (room)
		memset(room, 0, size);
}

void put_padding(struct writer *writer, size_t start, size_t unit)
{
	put_zeros(writer, (unit - (writer->size - start) % unit) % unit);
}

void writer_free(struct writer *writer)
{
	free(writer->bytes);
	*writer = (struct writer){ 0 };
}

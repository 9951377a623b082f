/* The one reader and the one writer of SMB's little-endian structures. */
#ifndef PROTO_SMB_WIRE_H
#define PROTO_SMB_WIRE_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

/* Its error sticks, and a bad reader gives zeros: read all fields, then test `bad` once. */
struct reader {
	const uint8_t *at;
	size_t left;
	bool bad;
};

static inline struct reader reader_of(const void *bytes, size_t size)
{
	return (struct reader){ bytes, size, false };
}

/* The part at an offset from where `whole` stands. An empty part may have any offset. */
static inline struct reader reader_part(struct reader whole, uint64_t offset, uint64_t size)
{
	if (size == 0)
		return (struct reader){ whole.at, 0, whole.bad };
	if (whole.bad || offset > whole.left || size > whole.left - offset)
		return (struct reader){ whole.at, 0, true };
	return reader_of(whole.at + offset, (size_t)size);
}

/* Takes the next `size` bytes as a reader of their own. */
static inline struct reader take_part(struct reader *reader, size_t size)
{
	struct reader part = reader_part(*reader, 0, size);

	reader->bad = part.bad;
	if (part.left > 0) {
		reader->at += part.left;
		reader->left -= part.left;
	}
	return part;
}

static inline void take_bytes(struct reader *reader, void *bytes, size_t size)
{
	struct reader part = take_part(reader, size);

	if (part.bad)
		memset(bytes, 0, size);
	else if (size > 0)
		memcpy(bytes, part.at, size);
}

static inline uint64_t take_number(struct reader *reader, size_t size)
{
	struct reader part = take_part(reader, size);
	uint64_t number = 0;

	for (size_t i = part.bad ? 0 : size; i > 0; i--)
		number = number << 8 | part.at[i - 1];
	return number;
}

#define take_u8(reader) ((uint8_t)take_number(reader, 1))
#define take_u16(reader) ((uint16_t)take_number(reader, 2))
#define take_u32(reader) ((uint32_t)take_number(reader, 4))
#define take_u64(reader) take_number(reader, 8)
#define take_unused(reader, size) ((void)take_part(reader, size))

/* It grows as needed. Zeroed is empty; `bad` sticks once memory has run out. */
struct writer {
	uint8_t *bytes; /* for free() */
	size_t size, room;
	bool bad;
};

/* Adds `size` bytes for the caller to fill, and returns them, or NULL. They move at the next put.
 */
uint8_t *put_room(struct writer *writer, size_t size);

void put_bytes(struct writer *writer, const void *bytes, size_t size);
void put_zeros(struct writer *writer, size_t size);

/* Pads with zeros until what follows `start` is a multiple of `unit`. */
void put_padding(struct writer *writer, size_t start, size_t unit);

/* Overwrites a number that was put earlier, at offset `at`. */
static inline void patch_number(struct writer *writer, size_t at, uint64_t number, size_t size)
{
	for (size_t i = 0; !writer->bad && i < size; i++)
		writer->bytes[at + i] = (uint8_t)(number >> (8 * i));
}

static inline void put_number(struct writer *writer, uint64_t number, size_t size)
{
	if (put_room(writer, size))
		patch_number(writer, writer->size - size, number, size);
}

#define put_u8(writer, number) put_number(writer, number, 1)
#define put_u16(writer, number) put_number(writer, number, 2)
#define put_u32(writer, number) put_number(writer, number, 4)
#define put_u64(writer, number) put_number(writer, number, 8)
#define patch_u16(writer, at, number) patch_number(writer, at, number, 2)
#define patch_u32(writer, at, number) patch_number(writer, at, number, 4)
#define patch_u64(writer, at, number) patch_number(writer, at, number, 8)

/* Leaves it empty. */
void writer_free(struct writer *writer);

#endif

#include "proto/smb/spnego.h"

/* DER's tags. The numbered fields of a sequence count up from TAG_FIELD. */
enum {
	TAG_OCTETS = 0x04,
	TAG_OID = 0x06,
	TAG_ENUMERATED = 0x0a,
	TAG_STRING = 0x1b,
	TAG_SEQUENCE = 0x30,
	TAG_GSS_TOKEN = 0x60,
	TAG_FIELD = 0xa0,
	TAG_INIT = TAG_FIELD,
	TAG_RESPONSE = TAG_FIELD + 1,
	LONG_LENGTH = 0x80
};

static const uint8_t spnego_oid[] = { 0x2b, 6, 1, 5, 5, 2 };
static const uint8_t ntlm_oid[] = { 0x2b, 6, 1, 4, 1, 0x82, 0x37, 2, 2, 10 };

/* Returns the contents of the next value, which must have this tag. */
static struct reader take_value(struct reader *reader, uint8_t tag)
{
	uint8_t found = take_u8(reader);
	size_t size = take_u8(reader);

	if (found != tag || size == LONG_LENGTH || size > LONG_LENGTH + 4) {
		reader->bad = true;
	} else if (size > LONG_LENGTH) {
		size_t digits = size - LONG_LENGTH;

		for (size = 0; digits > 0; digits--)
			size = size << 8 | take_u8(reader);
	}
	return take_part(reader, size);
}

/* Empty if the sequence does not go on with that field. */
static struct reader take_field(struct reader *sequence, uint8_t number)
{
	struct reader ahead = *sequence;

	if (take_u8(&ahead) != TAG_FIELD + number)
		return reader_part(*sequence, 0, 0);
	return take_value(sequence, TAG_FIELD + number);
}

static struct reader take_octets_field(struct reader *sequence, uint8_t number)
{
	struct reader field = take_field(sequence, number);

	return field.left > 0 ? take_value(&field, TAG_OCTETS) : field;
}

static bool is_oid(struct reader value, const uint8_t *oid, size_t size)
{
	return value.left == size && memcmp(value.at, oid, size) == 0;
}

bool spnego_parse_first(struct reader bytes, struct spnego_token *token)
{
	struct reader gss = take_value(&bytes, TAG_GSS_TOKEN);
	struct reader oid = take_value(&gss, TAG_OID);
	struct reader init = take_value(&gss, TAG_INIT);
	struct reader fields = take_value(&init, TAG_SEQUENCE);
	struct reader first = take_field(&fields, 0), list;

	*token = (struct spnego_token){ .mechanisms = first };
	list = take_value(&first, TAG_SEQUENCE);
	for (size_t i = 0; list.left > 0 && !list.bad; i++) {
		if (is_oid(take_value(&list, TAG_OID), ntlm_oid, sizeof(ntlm_oid))) {
			token->offers_ntlm = true;
			token->prefers_ntlm |= i == 0;
		}
	}
	take_field(&fields, 1); /* reqFlags */
	token->message = take_octets_field(&fields, 2);
	return is_oid(oid, spnego_oid, sizeof(spnego_oid)) && !list.bad && first.left == 0 &&
	       !token->message.bad;
}

bool spnego_parse_next(struct reader bytes, struct spnego_token *token)
{
	struct reader response = take_value(&bytes, TAG_RESPONSE);
	struct reader fields = take_value(&response, TAG_SEQUENCE);

	*token = (struct spnego_token){ 0 };
	take_field(&fields, 0); /* negState */
	take_field(&fields, 1); /* supportedMech */
	token->message = take_octets_field(&fields, 2);
	token->mic = take_octets_field(&fields, 3);
	return !token->message.bad && !token->mic.bad;
}

/* Makes what was put since `start` the contents of a value. */
static void wrap(struct writer *out, size_t start, uint8_t tag)
{
	size_t size = out->size - start;
	size_t digits = size < LONG_LENGTH ? 0 : size <= UINT8_MAX ? 1 : 2;
	uint8_t *value;

	if (!put_room(out, 2 + digits))
		return;
	value = out->bytes + start;
	memmove(value + 2 + digits, value, size);
	value[0] = tag;
	value[1] = (uint8_t)(digits > 0 ? LONG_LENGTH + digits : size);
	for (size_t i = 0; i < digits; i++)
		value[1 + digits - i] = (uint8_t)(size >> (8 * i));
}

/* Returns where it starts. */
static size_t put_value(struct writer *out, uint8_t tag, const void *bytes, size_t size)
{
	size_t start = out->size;

	put_bytes(out, bytes, size);
	wrap(out, start, tag);
	return start;
}

static void put_field(struct writer *out, uint8_t number, uint8_t tag, const void *bytes,
		      size_t size)
{
	if (size > 0)
		wrap(out, put_value(out, tag, bytes, size), TAG_FIELD + number);
}

/* NegTokenInit2, whose hint is fixed by [MS-SPNG] 3.2.5.2. */
void spnego_put_offer(struct writer *out)
{
	static const char hint[] = "not_defined_in_RFC4178@please_ignore";
	size_t start = put_value(out, TAG_OID, spnego_oid, sizeof(spnego_oid));
	size_t fields = put_value(out, TAG_OID, ntlm_oid, sizeof(ntlm_oid)), hints;

	wrap(out, fields, TAG_SEQUENCE);
	wrap(out, fields, TAG_FIELD);
	hints = out->size;
	put_field(out, 0, TAG_STRING, hint, sizeof(hint) - 1);
	wrap(out, hints, TAG_SEQUENCE);
	wrap(out, hints, TAG_FIELD + 3);
	wrap(out, fields, TAG_SEQUENCE);
	wrap(out, fields, TAG_INIT);
	wrap(out, start, TAG_GSS_TOKEN);
}

void spnego_put_reply(struct writer *out, const struct spnego_reply *reply)
{
	size_t start = out->size;
	uint8_t state = (uint8_t)reply->state;

	put_field(out, 0, TAG_ENUMERATED, &state, 1);
	if (reply->is_first)
		put_field(out, 1, TAG_OID, ntlm_oid, sizeof(ntlm_oid));
	put_field(out, 2, TAG_OCTETS, reply->message.at, reply->message.left);
	put_field(out, 3, TAG_OCTETS, reply->mic.at, reply->mic.left);
	wrap(out, start, TAG_SEQUENCE);
	wrap(out, start, TAG_RESPONSE);
}

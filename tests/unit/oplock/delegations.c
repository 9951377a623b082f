/* Grants that are held and given back whole. */
#include "tests/unit/oplock/world.h"

static void delegate(struct actor *actor, unsigned rights)
{
	actor->open.mode.access = rights & CACHE_W ? ACCESS_READ | ACCESS_WRITE : ACCESS_READ;
	open_holding(actor, HOLDER_DELEGATION, rights);
}

static void what_another_does_to_each_kind(void)
{
	static const struct {
		enum oplock_op op;
		bool recalls_read, recalls_write;
	} rows[] = {
		{ OP_OPEN_ATTRIBUTES, false, false },
		{ OP_RENAME_PARENT, false, false },
		{ OP_OPEN_DATA, false, true },
		{ OP_READ, false, true },
		{ OP_OPEN_TO_WRITE, true, true },
		{ OP_OVERWRITE, true, true },
		{ OP_WRITE, true, true },
		{ OP_LOCK, true, true },
		{ OP_RENAME, true, true },
		{ OP_UNLINK, true, true },
		{ OP_SET_ATTRIBUTES, true, true },
	};

	for (size_t i = 0; i < 2 * ARRAY_SIZE(rows); i++) {
		enum oplock_op op = rows[i / 2].op;
		bool recalls = i % 2 ? rows[i / 2].recalls_write : rows[i / 2].recalls_read;

		in_case("row %zu, %s", i / 2, i % 2 ? "write" : "read");
		world_reset();
		delegate(a, i % 2 ? RWH : RH);
		b->open.mode.access = op == OP_OPEN_ATTRIBUTES ? 0 : ACCESS_READ;
		CHECK_STATUS(run(b, op), recalls ? ST_PARKED : ST_OK);
		CHECK_TEXT(heard(), !recalls ? "" : i % 2 ? "A RWH>0" : "A RH>0");
		if (!recalls)
			continue;
		close_file(a);
		CHECK_TEXT(heard(), "wake B");
		CHECK_OK(run(b, op));
	}
}

static void readers_share_but_not_with_a_writer(void)
{
	delegate(a, RH);
	delegate(b, RH);
	c->open.mode.access = ACCESS_READ;
	open_holding(c, HOLDER_OPLOCK, R);
	CHECK_TEXT(heard(), "");

	world_reset();
	open_holding(a, HOLDER_LEASE, CACHE_NONE);
	b->open.mode.access = ACCESS_READ;
	b->grant.kind = HOLDER_DELEGATION;
	CHECK_OK(open_asking(b, RH));
	CHECK_NUMBER(b->grant.held, CACHE_NONE);
}

static void its_stand_in_refuses_only_others(void)
{
	const struct share_mode alone = { ACCESS_READ, 0 };
	struct oplock_open stand_in;

	delegate(a, RWH);
	stand_in = a->open;
	oplock_open_again(&world.file, &stand_in);
	CHECK(oplock_modes_refuse(&world.file, &a->grant.key, alone));
	close_file(a);
	CHECK_NUMBER(a->grant.held, RWH);
	CHECK(!oplock_modes_refuse(&world.file, &a->grant.key, alone));
	CHECK(oplock_modes_refuse(&world.file, &b->grant.key, alone));
	oplock_close(&world.file, &stand_in);
	CHECK(!oplock_modes_refuse(&world.file, &b->grant.key, alone));
}

static void writing_back_puts_off_revocation_but_not_for_ever(void)
{
	unsigned waited_ms = 0;

	delegate(a, RWH);
	CHECK_STATUS(run(b, OP_READ), ST_PARKED);
	for (; a->grant.held && waited_ms < 20 * BREAK_TIMEOUT_MS;
	     waited_ms += BREAK_TIMEOUT_MS / 2) {
		CHECK_OK(run(a, OP_WRITE));
		pass_ms(BREAK_TIMEOUT_MS / 2);
	}
	CHECK_NUMBER(waited_ms, UINT64_C(10) * BREAK_TIMEOUT_MS);
	CHECK(a->notice.kind == NOTICE_REVOKED && b->woken);
}

CU_TestInfo delegation_tests[] = {
	TEST(what_another_does_to_each_kind),
	TEST(readers_share_but_not_with_a_writer),
	TEST(its_stand_in_refuses_only_others),
	TEST(writing_back_puts_off_revocation_but_not_for_ever),
	CU_TEST_INFO_NULL,
};

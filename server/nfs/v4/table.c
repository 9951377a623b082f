/* The operations: what each takes, and what it needs before it may run. */
#include "server/nfs/v4/compound.h"

/* clang-format off */
static const struct operation4 operations[] = {
	[NFS4_ACCESS]               = { do4_access,           TAKES(u_int),               ON_FILE | LOOKS },
	[NFS4_CLOSE]                = { do4_close,            TAKES(nfs4_close),          ON_FILE | LOCKED | CHANGES },
	[NFS4_COMMIT]               = { do4_commit,           TAKES(nfs3_range),          ON_DATA },
	[NFS4_CREATE]               = { do4_create,           TAKES(nfs4_create),         IN_EXPORT | CHANGES },
	[NFS4_DELEGRETURN]          = { do4_delegreturn,      TAKES(nfs4_stateid),        ON_FILE | LOCKED | CHANGES },
	[NFS4_GETATTR]              = { do4_getattr,          TAKES(nfs4_bitmap),         ON_FILE | LOOKS },
	[NFS4_GETFH]                = { do4_getfh,            NULL,                       ON_FILE },
	[NFS4_LINK]                 = { do4_link,             TAKES(span),                IN_EXPORT | WITH_SAVED | CHANGES },
	[NFS4_LOCK]                 = { do4_lock,             TAKES(nfs4_lock),           ON_DATA | LOCKED | CHANGES | SAYS_GRACE },
	[NFS4_LOCKT]                = { do4_test_lock,        TAKES(nfs4_test_lock),      ON_DATA | SAYS_GRACE },
	[NFS4_LOCKU]                = { do4_unlock,           TAKES(nfs4_unlock),         ON_DATA | LOCKED | CHANGES },
	[NFS4_LOOKUP]               = { do4_lookup,           TAKES(span),                ON_FILE | LOOKS },
	[NFS4_LOOKUPP]              = { do4_lookupp,          NULL,                       ON_FILE | LOOKS },
	[NFS4_NVERIFY]              = { do4_nverify,          TAKES(nfs4_attrs),          ON_FILE | LOOKS },
	[NFS4_OPEN]                 = { do4_open,             TAKES(nfs4_open),           ON_FILE | ENROLLS | CHANGES | SAYS_GRACE },
	[NFS4_OPEN_DOWNGRADE]       = { do4_downgrade,        TAKES(nfs4_downgrade),      ON_FILE | LOCKED | CHANGES },
	[NFS4_PUTFH]                = { do4_putfh,            TAKES(span),                0 },
	[NFS4_PUTPUBFH]             = { do4_putrootfh,        NULL,                       0 },
	[NFS4_PUTROOTFH]            = { do4_putrootfh,        NULL,                       0 },
	[NFS4_READ]                 = { do4_read,             TAKES(nfs4_read),           ON_DATA | SAYS_GRACE },
	[NFS4_READDIR]              = { do4_readdir,          TAKES(nfs4_readdir),        ON_FILE | LOOKS },
	[NFS4_READLINK]             = { do4_readlink,         NULL,                       ON_FILE | LOOKS },
	[NFS4_REMOVE]               = { do4_remove,           TAKES(span),                IN_EXPORT | CHANGES },
	[NFS4_RENAME]               = { do4_rename,           TAKES(nfs4_rename),         IN_EXPORT | WITH_SAVED | CHANGES },
	[NFS4_RESTOREFH]            = { do4_restorefh,        NULL,                       WITH_SAVED },
	[NFS4_SAVEFH]               = { do4_savefh,           NULL,                       ON_FILE },
	[NFS4_SECINFO]              = { do4_secinfo,          TAKES(span),                ON_FILE | LOOKS },
	[NFS4_SETATTR]              = { do4_setattr,          TAKES(nfs4_setattr),        IN_EXPORT | CHANGES },
	[NFS4_VERIFY]               = { do4_verify,           TAKES(nfs4_attrs),          ON_FILE | LOOKS },
	[NFS4_WRITE]                = { do4_write,            TAKES(nfs4_write),          ON_DATA | CHANGES | SAYS_GRACE },
	[NFS4_BACKCHANNEL_CTL]      = { do4_backchannel_ctl,  TAKES(nfs4_callback_route), LOCKED },
	[NFS4_BIND_CONN_TO_SESSION] = { do4_bind_connection,  TAKES(nfs4_binding),        ALONE | LOCKED },
	[NFS4_EXCHANGE_ID]          = { do4_exchange_id,      TAKES(nfs4_exchange_id),    ALONE | LOCKED },
	[NFS4_CREATE_SESSION]       = { do4_create_session,   TAKES(nfs4_create_session), ALONE | LOCKED },
	[NFS4_DESTROY_SESSION]      = { do4_destroy_session,  TAKES(nfs4_session_id),     ALONE | LOCKED },
	[NFS4_FREE_STATEID]         = { do4_free_stateid,     TAKES(nfs4_stateid),        LOCKED },
	[NFS4_SECINFO_NO_NAME]      = { do4_secinfo_no_name,  TAKES(nfs4_secinfo_of),     ON_FILE },
	[NFS4_SEQUENCE]             = { do4_sequence,         TAKES(nfs4_sequence),       LOCKED },
	[NFS4_TEST_STATEID]         = { do4_test_stateid,     TAKES(nfs4_stateids),       LOCKED },
	[NFS4_DESTROY_CLIENTID]     = { do4_destroy_clientid, TAKES(uint64_t),            ALONE | LOCKED },
	[NFS4_RECLAIM_COMPLETE]     = { do4_reclaim_complete, TAKES(bool),                LOCKED },
	[NFS4_ALLOCATE]             = { do4_allocate,         TAKES(nfs4_space),          ON_DATA | CHANGES | SAYS_GRACE },
	[NFS4_COPY]                 = { do4_copy,             TAKES(nfs4_copy),           ON_DATA | WITH_SAVED | CHANGES | SAYS_GRACE },
	[NFS4_DEALLOCATE]           = { do4_deallocate,       TAKES(nfs4_space),          ON_DATA | CHANGES | SAYS_GRACE },
	[NFS4_SEEK]                 = { do4_seek,             TAKES(nfs4_seek),           ON_DATA | SAYS_GRACE },
	[NFS4_GETXATTR]             = { do4_getxattr,         TAKES(span),                ON_FILE | LOOKS },
	[NFS4_SETXATTR]             = { do4_setxattr,         TAKES(nfs4_setxattr),       IN_EXPORT | CHANGES },
	[NFS4_LISTXATTRS]           = { do4_listxattrs,       TAKES(nfs4_listxattrs),     ON_FILE | LOOKS },
	[NFS4_REMOVEXATTR]          = { do4_removexattr,      TAKES(span),                IN_EXPORT | CHANGES },
};
/* clang-format on */

const struct operation4 *operation4_numbered(uint32_t number, uint32_t minor)
{
	uint32_t last = minor == 1 ? NFS4_RECLAIM_COMPLETE : NFS4_REMOVEXATTR;

	return number >= NFS4_ACCESS && number <= last ? &operations[number] : NULL;
}

/* Extended attributes ([MS-FSCC] 2.4.15), which are the file's "user." xattrs. */
#ifndef SERVER_SMB_EAS_H
#define SERVER_SMB_EAS_H

#include "server/smb/request.h"

nt_status eas_check(struct reader list);

/* Of a checked list, which it steps through, so that it can go on where it had to stop. */
enum status eas_set(struct files_call *call, uint64_t handle, struct reader *list);

/* Only those in `names`, a FILE_GET_EA_INFORMATION list, unless that is empty. */
enum status eas_put(struct files_call *call, uint64_t handle, struct reader names,
		    struct writer *out);

#endif

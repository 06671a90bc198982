/*
 * Continuous snapshots: putting an earlier state into the running QEMU
 *
 * SPDX-License-Identifier: GPL-2.0-or-later
 */

#ifndef CONSNAP_REWIND_H
#define CONSNAP_REWIND_H

#include "qapi/qapi-types-consnap.h"

/* With the BQL held.  The second takes @fd if it succeeds. */
bool consnap_rewind_reset(Error **errp);
bool consnap_rewind_prepare_load(int fd, bool with_fill, Error **errp);

/* For the save thread.  The caller sends the result. */
ConsnapEpochEnd *consnap_run_load(bool resume);

#endif

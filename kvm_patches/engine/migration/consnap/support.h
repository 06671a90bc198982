/*
 * Continuous snapshots: what cannot be captured exactly, and the remedy
 *
 * SPDX-License-Identifier: GPL-2.0-or-later
 */

#ifndef CONSNAP_SUPPORT_H
#define CONSNAP_SUPPORT_H

#include "qapi/qapi-builtin-types.h"

/* All need the BQL. */
void consnap_set_unshared(const strList *serials);
void consnap_allow_encrypted(bool allow);
bool consnap_check_machine(Error **errp);
bool consnap_check_devices(Error **errp);
bool consnap_check_disk(BlockBackend *blk, const char *name, Error **errp);
bool consnap_check_ready(bool for_rewind, Error **errp);

#endif

/*
 * Continuous snapshots: the disks' part in an epoch
 *
 * SPDX-License-Identifier: GPL-2.0-or-later
 */

#ifndef CONSNAP_DISK_H
#define CONSNAP_DISK_H

#include "handlers.h"

extern const ConsnapHandlers consnap_disk_handlers;

#endif

/*
 * Continuous snapshots: the table of all that takes part in an epoch
 *
 * SPDX-License-Identifier: GPL-2.0-or-later
 */

#include "qemu/osdep.h"
#include "disk.h"
#include "fill.h"
#include "handlers.h"
#include "ram.h"
#include "tpm.h"

/* Disks come last, so that none is held while the others prepare. */
const ConsnapHandlers *const consnap_handlers[] = {
    &consnap_fill_handlers,
    &consnap_ram_handlers,
    &consnap_tpm_handlers,
    &consnap_disk_handlers,
    NULL,
};

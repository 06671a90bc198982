/*
 * Continuous snapshots: clusters that follow the guest, ahead of its requests
 *
 * SPDX-License-Identifier: GPL-2.0-or-later
 */

#ifndef CONSNAP_GAP_DISK_H
#define CONSNAP_GAP_DISK_H

#include "qemu/coroutine.h"
#include "gap.h"

/* These need the BQL, and a disk whose watcher calls the last. */
bool consnap_disk_can_follow(BlockBackend *blk);
ConsnapGap *consnap_disk_gap_new(ConsnapRegion *r, BlockBackend *blk);

/* Wait until a request's clusters are all in.  Returns 0 or -EIO. */
int coroutine_fn consnap_disk_gap_co_wait(BlockBackend *blk, int64_t offset,
                                          int64_t bytes);

#endif

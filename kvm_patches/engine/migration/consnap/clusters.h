/*
 * Continuous snapshots: saving a disk's clusters, by copy-before-write
 *
 * SPDX-License-Identifier: GPL-2.0-or-later
 */

#ifndef CONSNAP_CLUSTERS_H
#define CONSNAP_CLUSTERS_H

#include "qemu/coroutine.h"
#include "qemu/notify.h"
#include "blocks.h"
#include "region.h"

typedef struct ConsnapDisk {
    ConsnapRegion region;

    BlockBackend *blk;
    char *node_name;
    Notifier removed;

    /* Guarded by the engine's lock */
    ConsnapBlocks blocks;
    ConsnapSet *reading;        /* taken from save_bitmap, not yet queued */
    CoQueue read_done;
    /* Clusters that the image has called data in this epoch */
    int64_t data_first, data_end;
} ConsnapDisk;

static inline ConsnapDisk *consnap_disk(ConsnapRegion *r)
{
    return container_of(r, ConsnapDisk, region);
}

/* The write waits for reads of the same disk, but never for the agent. */
void coroutine_fn consnap_clusters_co_before_write_locked(ConsnapRegion *r,
                                                          int64_t first,
                                                          int64_t count);
void consnap_clusters_save_some_locked(ConsnapRegion *r);

#endif

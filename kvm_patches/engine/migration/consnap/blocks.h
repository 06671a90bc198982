/*
 * Continuous snapshots: which blocks of a disk's dirty clusters have changed
 *
 * SPDX-License-Identifier: GPL-2.0-or-later
 */

#ifndef CONSNAP_BLOCKS_H
#define CONSNAP_BLOCKS_H

#include "set.h"

/*
 * A dirty cluster need be sent only in the blocks that were written since the
 * agent's base.  More would do no harm, so the blocks need not follow their
 * cluster from one bitmap to the next.  Guarded by the engine's lock.
 */
typedef struct ConsnapBlocks {
    ConsnapSet *written;        /* since the latest instant */
    ConsnapSet *frozen;         /* up to it, since the one before */
    ConsnapSet *older;          /* before that, and since the base */
    uint64_t disk_size;
} ConsnapBlocks;

/* At first all blocks count as written. */
void consnap_blocks_init(ConsnapBlocks *b, uint64_t disk_size);
void consnap_blocks_destroy(ConsnapBlocks *b);

void consnap_blocks_write(ConsnapBlocks *b, uint64_t offset, uint64_t bytes);
/* Before an epoch; then at its instant, in a constant time */
void consnap_blocks_begin(ConsnapBlocks *b);
void consnap_blocks_freeze(ConsnapBlocks *b);
/* The latest instant has become the agent's base. */
void consnap_blocks_forget(ConsnapBlocks *b);

/* One bit for each block of a cluster that the latest instant must send */
uint16_t consnap_blocks_of(const ConsnapBlocks *b, uint64_t cluster);

#endif

/*
 * Continuous snapshots: keeping KSM away from protected pages
 *
 * Some kernels drop the write protection of a page that they merge.  Memory
 * that is kept from merging costs the host what merging had saved, so that is
 * done by chunks, and only for a while after such a loss.
 *
 * SPDX-License-Identifier: GPL-2.0-or-later
 */

#ifndef CONSNAP_MERGING_H
#define CONSNAP_MERGING_H

/* Which chunks of one RAM block are kept from merging */
typedef struct ConsnapMerging {
    RAMBlock *rb;
    /* The kernel's mapping of the block may be split after each chunk. */
    uint64_t chunk_pages;
    uint64_t chunks;
    unsigned long *excluded;
} ConsnapMerging;

void consnap_merging_init(ConsnapMerging *m, RAMBlock *rb);
void consnap_merging_destroy(ConsnapMerging *m);

/* These two need the engine's lock, and a block that is still there. */

/* Unmerge the chunk that holds @page, and keep it so. */
void consnap_merging_exclude(ConsnapMerging *m, uint64_t page);
/* Let KSM have all of the block again. */
void consnap_merging_allow(ConsnapMerging *m);

#endif

/*
 * Continuous snapshots: saving pages, by copying ahead and by copy-on-write
 *
 * SPDX-License-Identifier: GPL-2.0-or-later
 */

#ifndef CONSNAP_PAGES_H
#define CONSNAP_PAGES_H

#include "merging.h"
#include "region.h"

/* Changing fields are guarded by the engine's lock. */
typedef struct ConsnapRam {
    ConsnapRegion region;

    RAMBlock *rb;
    uint8_t *host;
    uint64_t granule;           /* pages that are protected as one */
    bool registered;            /* with userfaultfd; if not, always copied */
    bool skip_copy_on_write;
    bool catches_missing;       /* though its gap has been filled */

    /* Huge pages that a write has unprotected before the instant */
    ConsnapSet *exposed;

    /*
     * Copy-on-write of huge pages has run out of room in this epoch.  It makes
     * no point then, but still sends the pages that the guest leaves alone.
     */
    bool unguarded;

    /* For each page in save_bitmap, a hash of what it must still hold */
    uint64_t *hashes;
    uint64_t lost;              /* pages of this epoch that did not */
    ConsnapMerging merging;
} ConsnapRam;

static inline ConsnapRam *consnap_ram(ConsnapRegion *r)
{
    return container_of(r, ConsnapRam, region);
}

/* How a page that is not zero is kept until it is sent */
typedef enum ConsnapKeeping {
    CONSNAP_KEEP_COPIED,
    /* Unless it has a copy already, which is then renewed */
    CONSNAP_KEEP_PROTECTED,
    /* Also then, so that faults slow a guest that outruns the rounds */
    CONSNAP_KEEP_ALL_PROTECTED,
} ConsnapKeeping;

/* Before the instant */
void consnap_pages_note_zeroes_locked(ConsnapRam *ram, uint64_t first,
                                      uint64_t count);
void consnap_pages_secure_locked(ConsnapRam *ram, uint64_t first,
                                 uint64_t count, ConsnapKeeping keeping);
void consnap_pages_protect_exposed_locked(ConsnapRam *ram);

/* After it */
uint64_t consnap_pages_save_locked(ConsnapRam *ram, uint64_t first,
                                   uint64_t count, ConsnapQueue queue);
void consnap_pages_save_some_locked(ConsnapRegion *r);

/* At any time */
void consnap_pages_fault_locked(ConsnapRam *ram, uint64_t page, bool vcpu);
void consnap_pages_unprotect_locked(ConsnapRegion *r, uint64_t first,
                                    uint64_t count);

#endif

/*
 * Continuous snapshots: pages that follow the guest, by missing-page faults
 *
 * SPDX-License-Identifier: GPL-2.0-or-later
 */

#ifndef CONSNAP_GAP_RAM_H
#define CONSNAP_GAP_RAM_H

#include "gap.h"

/* Called under the BQL.  It must see that faults are no longer caught. */
typedef void ConsnapRamFilled(RAMBlock *rb);

/* These need the BQL, and a block that userfaultfd can write-protect. */
bool consnap_ram_can_follow(RAMBlock *rb);
ConsnapGap *consnap_ram_gap_new(ConsnapRegion *r, RAMBlock *rb,
                                ConsnapRamFilled *filled);

/* Both need the BQL.  What the guest has given up need not be loaded. */
void consnap_ram_gap_discard(RAMBlock *rb, uint64_t start, size_t length);
void consnap_ram_gap_remove(void *host);

/* In the fault thread */
void consnap_ram_gap_fault(uint8_t *address);

#endif

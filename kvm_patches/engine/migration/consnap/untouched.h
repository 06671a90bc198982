/*
 * Continuous snapshots: finding guest RAM that was never touched
 *
 * SPDX-License-Identifier: GPL-2.0-or-later
 */

#ifndef CONSNAP_UNTOUCHED_H
#define CONSNAP_UNTOUCHED_H

#include "set.h"

/*
 * Add to @pages those of a range that the host has given no memory, and that
 * therefore hold zeroes.  Reading them to find that out would take a fault
 * and a page table entry for each, and for shared memory a page.
 *
 * It may miss any or all of them.  Call in an RCU critical section.
 */
void consnap_find_untouched(RAMBlock *rb, uint64_t first, uint64_t count,
                            ConsnapSet *pages);

#endif

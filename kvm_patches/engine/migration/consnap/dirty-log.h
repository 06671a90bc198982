/*
 * Continuous snapshots: reading and clearing QEMU's dirty log
 *
 * SPDX-License-Identifier: GPL-2.0-or-later
 */

#ifndef CONSNAP_DIRTY_LOG_H
#define CONSNAP_DIRTY_LOG_H

#include "set.h"

/* All but the last need the BQL. */
bool consnap_dirty_log_start(Error **errp);
bool consnap_dirty_log_is_on(void);
void consnap_dirty_log_stop(void);
void consnap_dirty_log_mark(RAMBlock *rb, uint64_t start, uint64_t length);

/* Move the log's pages of @rb into @pages. */
void consnap_dirty_log_take(RAMBlock *rb, ConsnapSet *pages);
/* Copy them instead, and stop early once @pages has more than @most. */
void consnap_dirty_log_peek(RAMBlock *rb, ConsnapSet *pages, uint64_t most);

/*
 * Writes to the pages that were taken are logged again only after these two.
 * The first may drop the BQL.  The second needs just the RCU read lock.
 */
void consnap_dirty_log_rearm_tcg(void);
void consnap_dirty_log_rearm_kvm(RAMBlock *rb, uint64_t start, uint64_t length);

#endif

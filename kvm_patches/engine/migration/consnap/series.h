/*
 * Continuous snapshots: numbering epochs, and what each owes to the agent
 *
 * SPDX-License-Identifier: GPL-2.0-or-later
 */

#ifndef CONSNAP_SERIES_H
#define CONSNAP_SERIES_H

#include "qapi/qapi-types-consnap.h"

/* 53 bits, which any JSON parser on the way can hold; never 0 */
uint64_t consnap_random_name(void);

/* Make dirty_bitmap cover all that differs from @base, which may be NULL. */
void consnap_series_rebase_locked(const ConsnapEpochId *base);
/* The flags are those of a request. */
void consnap_series_begin_epoch_locked(uint64_t flags);
bool consnap_series_asks_locked(uint64_t flag);
void consnap_series_end_epoch_locked(ConsnapOutcome outcome);
/* The latest epoch to start */
ConsnapEpochId consnap_series_latest(void);
/* The VM is now, as far as anyone can see, epoch 0 of a new series. */
void consnap_series_restart(uint64_t name);
void consnap_series_forget(void);

#endif

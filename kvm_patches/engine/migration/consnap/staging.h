/*
 * Continuous snapshots: bounded memory for data that is saved but unsent
 *
 * SPDX-License-Identifier: GPL-2.0-or-later
 */

#ifndef CONSNAP_STAGING_H
#define CONSNAP_STAGING_H

#include "qemu/iov.h"

bool consnap_staging_init(uint64_t size, Error **errp);
void consnap_staging_destroy(void);
/* Constant while an agent is attached */
uint64_t consnap_staging_size(void);

/* The rest need the engine's lock. */
uint32_t consnap_staging_alloc(uint32_t bytes);
void consnap_staging_free(uint32_t chain);
void *consnap_staging_page(uint32_t chain);
void consnap_staging_add_iov(uint32_t chain, QEMUIOVector *qiov);
uint64_t consnap_staging_used(void);
uint64_t consnap_staging_end_epoch(void);
/* Abandon the epoch, because a writer has found no room. */
void consnap_staging_overflow(void);

#endif

/*
 * Continuous snapshots: bounded memory for data that is saved but unsent
 *
 * SPDX-License-Identifier: GPL-2.0-or-later
 */

#include "qemu/osdep.h"
#include "qapi/error.h"
#include "qemu/madvise.h"
#include "qemu/memalign.h"
#include "record.h"
#include "staging.h"
#include "state.h"

/* Memory that stays resident between epochs, however small they are */
#define KEEP_SLOTS  (4 * MiB / CONSNAP_PAGE_SIZE)

/*
 * Page-sized slots, numbered from 1 and linked into chains that end in 0.
 * Freed slots are reused first, so only the peak is ever resident.
 * Guarded by the engine's lock.
 */
static struct {
    uint8_t *memory;
    uint32_t *next;
    uint32_t slots;
    uint32_t used;
    uint32_t free_chain;
    uint32_t peak;              /* slots above it are unused in this epoch */
    uint32_t resident;
} staging;

bool consnap_staging_init(uint64_t size, Error **errp)
{
    uint8_t *memory = qemu_try_memalign(CONSNAP_PAGE_SIZE, size);

    if (!memory) {
        error_setg(errp, "cannot allocate %" PRIu64 " MiB of staging memory; "
                   "ask for less (--staging)", size / MiB);
        return false;
    }

    consnap_lock();
    staging.memory = memory;
    staging.slots = size / CONSNAP_PAGE_SIZE;
    staging.next = g_new0(uint32_t, staging.slots + 1);
    consnap_unlock();
    return true;
}

void consnap_staging_destroy(void)
{
    uint8_t *memory = staging.memory;

    consnap_lock();
    assert(!staging.used);
    g_free(staging.next);
    memset(&staging, 0, sizeof(staging));
    consnap_unlock();
    qemu_vfree(memory);
}

/* Return a chain that holds @bytes, or 0 if there is no room. */
uint32_t consnap_staging_alloc(uint32_t bytes)
{
    uint32_t count = bytes / CONSNAP_PAGE_SIZE;
    uint32_t chain, *link = &chain;

    if (count > staging.slots - staging.used) {
        return 0;
    }

    staging.used += count;
    while (count--) {
        if (staging.free_chain) {
            *link = staging.free_chain;
            staging.free_chain = staging.next[*link];
        } else {
            *link = ++staging.peak;
        }
        link = &staging.next[*link];
    }
    *link = 0;
    return chain;
}

void consnap_staging_free(uint32_t chain)
{
    uint32_t last = chain;

    for (staging.used--; staging.next[last]; staging.used--) {
        last = staging.next[last];
    }
    staging.next[last] = staging.free_chain;
    staging.free_chain = chain;
}

void *consnap_staging_page(uint32_t chain)
{
    return staging.memory + (size_t)(chain - 1) * CONSNAP_PAGE_SIZE;
}

/* The chain's owner needs no lock for this. */
void consnap_staging_add_iov(uint32_t chain, QEMUIOVector *qiov)
{
    for (; chain; chain = staging.next[chain]) {
        qemu_iovec_add(qiov, consnap_staging_page(chain), CONSNAP_PAGE_SIZE);
    }
}

uint64_t consnap_staging_size(void)
{
    return (uint64_t)staging.slots * CONSNAP_PAGE_SIZE;
}

uint64_t consnap_staging_used(void)
{
    return (uint64_t)staging.used * CONSNAP_PAGE_SIZE;
}

/* Hand back what a burst left resident, and return this epoch's peak. */
uint64_t consnap_staging_end_epoch(void)
{
    uint64_t peak = staging.peak;
    uint64_t keep = MAX(2 * peak, KEEP_SLOTS);

    assert(!staging.used);
    staging.resident = MAX(staging.resident, peak);
    if (staging.resident > keep) {
        /* A little at a time: the guest's disk writes wait for the lock. */
        uint32_t count = MIN(staging.resident - keep, KEEP_SLOTS);

        staging.resident -= count;
        qemu_madvise(consnap_staging_page(staging.resident + 1),
                     (size_t)count * CONSNAP_PAGE_SIZE, QEMU_MADV_DONTNEED);
    }
    staging.free_chain = 0;
    staging.peak = 0;
    return peak * CONSNAP_PAGE_SIZE;
}

void consnap_staging_overflow(void)
{
    consnap_abandon_locked(CONSNAP_OUTCOME_STAGING_FULL,
                           "the guest's writes filled all %" PRIu64
                           " MiB of staging memory",
                           consnap_staging_size() / MiB);
}

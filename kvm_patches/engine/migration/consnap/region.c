/*
 * Continuous snapshots: regions, and the moves between their bitmaps
 *
 * SPDX-License-Identifier: GPL-2.0-or-later
 */

#include "qemu/osdep.h"
#include "qapi/error.h"
#include "engine.h"
#include "trace.h"

ConsnapEngine consnap = {
    .regions = QTAILQ_HEAD_INITIALIZER(consnap.regions),
};

static void __attribute__((constructor)) consnap_init_locks(void)
{
    qemu_mutex_init(&consnap.lock);
    qemu_mutex_init(&consnap.turnstile);
}

/*
 * Mutexes are not fair, and the save thread retakes this one batch after
 * batch.  A waiter holds the turnstile, so a fault waits one batch at most.
 */
void consnap_lock(void)
{
    qemu_mutex_lock(&consnap.turnstile);
    qemu_mutex_lock(&consnap.lock);
    qemu_mutex_unlock(&consnap.turnstile);
}

void consnap_unlock(void)
{
    qemu_mutex_unlock(&consnap.lock);
}

ConsnapRegion *consnap_region_new(ConsnapRegionKind kind, const char *name,
                                  uint64_t size, uint32_t unit_size)
{
    ConsnapRegion *r = g_new0(ConsnapRegion, 1);

    r->kind = kind;
    r->name = g_strdup(name);
    r->size = size;
    r->unit_size = unit_size;
    r->units = DIV_ROUND_UP(size, unit_size);
    r->dirty_bitmap = hbitmap_alloc(r->units, 0);
    r->save_bitmap = hbitmap_alloc(r->units, 0);
    r->unacked = hbitmap_alloc(r->units, 0);
    r->reading = hbitmap_alloc(r->units, 0);
    for (int q = 0; q < CONSNAP_QUEUE__MAX; q++) {
        r->queue[q] = hbitmap_alloc(r->units, 0);
    }
    r->staged = g_new0(uint32_t, r->units);
    qemu_co_queue_init(&r->read_done);

    hbitmap_set(r->dirty_bitmap, 0, r->units);
    return r;
}

void consnap_region_free(ConsnapRegion *r)
{
    hbitmap_free(r->dirty_bitmap);
    hbitmap_free(r->save_bitmap);
    hbitmap_free(r->unacked);
    hbitmap_free(r->reading);
    for (int q = 0; q < CONSNAP_QUEUE__MAX; q++) {
        hbitmap_free(r->queue[q]);
    }
    g_free(r->staged);
    g_free(r->node_name);
    g_free(r->name);
    g_free(r);
}

/* Move the set bits of a range, and return how many there were. */
uint64_t consnap_move_bits(HBitmap *from, HBitmap *to, uint64_t first,
                           uint64_t count)
{
    int64_t start = first, length;
    uint64_t moved = 0;

    while (hbitmap_next_dirty_area(from, start, first + count, INT64_MAX,
                                   &start, &length)) {
        hbitmap_reset(from, start, length);
        hbitmap_set(to, start, length);
        moved += length;
        start += length;
    }
    return moved;
}

void consnap_enqueue_locked(ConsnapRegion *r, uint64_t unit, uint32_t chain,
                            ConsnapQueue queue)
{
    if (queue == CONSNAP_QUEUE_URGENT && hbitmap_empty(r->queue[queue])) {
        event_notifier_set(&consnap.wake);
    }
    r->staged[unit] = chain;
    hbitmap_set(r->queue[queue], unit, 1);
}

void consnap_unstage_locked(ConsnapRegion *r, uint64_t unit)
{
    if (r->staged[unit]) {
        consnap_staging_free(r->staged[unit]);
        r->staged[unit] = 0;
        hbitmap_reset(r->queue[CONSNAP_QUEUE_URGENT], unit, 1);
        hbitmap_reset(r->queue[CONSNAP_QUEUE_PACED], unit, 1);
    }
}

/* Find the next run of save_bitmap, going round from the cursor. */
bool consnap_next_to_save_locked(ConsnapRegion *r, int64_t most,
                                 int64_t *first, int64_t *count)
{
    return hbitmap_next_dirty_area(r->save_bitmap, r->cursor, r->units, most,
                                   first, count) ||
           hbitmap_next_dirty_area(r->save_bitmap, 0, r->units, most,
                                   first, count);
}

/* From here on writes pass freely; the save thread does the cleaning up. */
void consnap_abandon_locked(ConsnapOutcome outcome, const char *fmt, ...)
{
    va_list ap;

    if (consnap.phase != CONSNAP_PHASE_PREPARE &&
        consnap.phase != CONSNAP_PHASE_SAVE) {
        return;
    }

    va_start(ap, fmt);
    consnap.reason = g_strdup_vprintf(fmt, ap);
    va_end(ap);
    consnap.outcome = outcome;
    consnap.phase = CONSNAP_PHASE_ABANDONED;
    trace_consnap_abandon(consnap.reason);
    event_notifier_set(&consnap.wake);
}

/* Frees @err. */
void consnap_abandon(ConsnapOutcome outcome, Error *err)
{
    consnap_lock();
    consnap_abandon_locked(outcome, "%s", error_get_pretty(err));
    consnap_unlock();
    error_free(err);
}

void consnap_abandon_staging_full_locked(void)
{
    consnap_abandon_locked(CONSNAP_OUTCOME_STAGING_FULL,
                           "the guest's writes filled all %" PRIu64
                           " MiB of staging memory",
                           consnap_staging_size() / MiB);
}

static void release_units(ConsnapRegion *r, HBitmap *units)
{
    int64_t first, count;

    consnap_lock();
    while (hbitmap_next_dirty_area(units, 0, r->units,
                                   16 * CONSNAP_BATCH_PAGES, &first, &count)) {
        consnap_move_bits(units, r->dirty_bitmap, first, count);
        if (units == r->save_bitmap) {
            consnap_wp_set_locked(r, first, count, false);
        }
        while (count--) {
            consnap_unstage_locked(r, first++);
        }
        consnap_unlock();
        consnap_lock();
    }
    consnap_unlock();
}

/* Return all that an abandoned epoch holds of @r to dirty_bitmap. */
void consnap_region_release(ConsnapRegion *r)
{
    release_units(r, r->save_bitmap);
    for (int q = 0; q < CONSNAP_QUEUE__MAX; q++) {
        release_units(r, r->queue[q]);
    }
}

bool consnap_in_phase(ConsnapPhase phase)
{
    bool result;

    consnap_lock();
    result = consnap.phase == phase;
    consnap_unlock();
    return result;
}

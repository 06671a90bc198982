/*
 * Continuous snapshots: regions, and the moves between their bitmaps
 *
 * SPDX-License-Identifier: GPL-2.0-or-later
 */

#include "qemu/osdep.h"
#include "qemu/madvise.h"
#include "record.h"
#include "region.h"
#include "staging.h"
#include "state.h"
#include "trace.h"

static QTAILQ_HEAD(, ConsnapRegion) regions = QTAILQ_HEAD_INITIALIZER(regions);

ConsnapRegion *consnap_region_next(ConsnapRegion *r)
{
    return r ? QTAILQ_NEXT(r, next) : QTAILQ_FIRST(&regions);
}

ConsnapRegion *consnap_region_next_live(ConsnapRegion *r,
                                        ConsnapRegionKind kind)
{
    do {
        r = consnap_region_next(r);
    } while (r && (r->gone || r->ops->kind != kind));
    return r;
}

void *consnap_unit_array_new(const ConsnapRegion *r, size_t element_size)
{
    size_t size = r->units * element_size;
    void *array = mmap(NULL, size, PROT_READ | PROT_WRITE,
                       MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);

    if (array == MAP_FAILED) {
        g_error("cannot map %zu bytes for '%s'", size, r->name);
    }
    qemu_madvise(array, size, QEMU_MADV_NOHUGEPAGE);
    return array;
}

void consnap_unit_array_free(const ConsnapRegion *r, size_t element_size,
                             void *array)
{
    munmap(array, r->units * element_size);
}

void *consnap_region_new(const ConsnapRegionOps *ops, const char *name,
                         uint64_t size)
{
    ConsnapRegion *r = g_malloc0(ops->instance_size);

    r->ops = ops;
    r->name = g_strdup(name);
    r->size = size;
    r->unit_size = ops->unit_size;
    r->units = DIV_ROUND_UP(size, r->unit_size);
    r->dirty_bitmap = consnap_set_new(r->units);
    r->save_bitmap = consnap_set_new(r->units);
    r->unacked = consnap_set_new(r->units);
    for (int q = 0; q < CONSNAP_QUEUE__MAX; q++) {
        r->queue[q] = consnap_set_new(r->units);
    }
    r->staged = consnap_unit_array_new(r, sizeof(*r->staged));

    consnap_set_add(r->dirty_bitmap, 0, r->units);
    return r;
}

void consnap_region_add(ConsnapRegion *r)
{
    trace_consnap_region_add(r->name, r->size);
    consnap_lock();
    QTAILQ_INSERT_TAIL(&regions, r, next);
    consnap_unlock();
}

void consnap_region_drop_locked(ConsnapRegion *r)
{
    if (r->gone) {
        return;
    }

    trace_consnap_region_drop(r->name);
    consnap_abandon_locked(CONSNAP_OUTCOME_LAYOUT_CHANGED,
                           "'%s' was removed or replaced", r->name);
    r->ops->drop_locked(r);
    r->gone = true;
}

static void region_free(ConsnapRegion *r)
{
    r->ops->finalize(r);
    consnap_set_free(r->dirty_bitmap);
    consnap_set_free(r->save_bitmap);
    consnap_set_free(r->unacked);
    for (int q = 0; q < CONSNAP_QUEUE__MAX; q++) {
        consnap_set_free(r->queue[q]);
    }
    consnap_unit_array_free(r, sizeof(*r->staged), r->staged);
    g_free(r->name);
    g_free(r);
}

void consnap_regions_free_gone(void)
{
    ConsnapRegion *r, *following;

    consnap_lock();
    QTAILQ_FOREACH_SAFE(r, &regions, next, following) {
        if (r->gone) {
            QTAILQ_REMOVE(&regions, r, next);
            region_free(r);
        }
    }
    consnap_unlock();
}

/* Move the set bits of a range, and return how many there were. */
uint64_t consnap_move_bits(ConsnapSet *from, ConsnapSet *to, uint64_t first,
                           uint64_t count)
{
    int64_t start = first, length;
    uint64_t moved = 0;

    while (consnap_set_next_run(from, start, first + count, INT64_MAX,
                                &start, &length)) {
        consnap_set_remove(from, start, length);
        consnap_set_add(to, start, length);
        moved += length;
        start += length;
    }
    return moved;
}

void consnap_enqueue_locked(ConsnapRegion *r, uint64_t unit, uint32_t chain,
                            ConsnapQueue queue)
{
    if (queue == CONSNAP_QUEUE_URGENT &&
        consnap_set_is_empty(r->queue[queue])) {
        consnap_wake();
    }
    r->staged[unit] = chain;
    consnap_set_add(r->queue[queue], unit, 1);
}

void consnap_unstage_locked(ConsnapRegion *r, uint64_t unit)
{
    if (r->staged[unit]) {
        consnap_staging_free(r->staged[unit]);
        r->staged[unit] = 0;
        consnap_set_remove(r->queue[CONSNAP_QUEUE_URGENT], unit, 1);
        consnap_set_remove(r->queue[CONSNAP_QUEUE_PACED], unit, 1);
    }
}

/* Find the next run of save_bitmap, going round from the cursor. */
bool consnap_next_to_save_locked(ConsnapRegion *r, int64_t most,
                                 int64_t *first, int64_t *count)
{
    return consnap_set_next_run(r->save_bitmap, r->cursor, r->units, most,
                                first, count) ||
           consnap_set_next_run(r->save_bitmap, 0, r->units, most,
                                first, count);
}

static void release_units(ConsnapRegion *r, ConsnapSet *units)
{
    bool guarded = units == r->save_bitmap && r->ops->unguard_locked;
    bool staged = units != r->save_bitmap &&
                  units != r->queue[CONSNAP_QUEUE_ZERO];
    int64_t most = guarded || staged ? 16 * CONSNAP_BATCH_PAGES : INT64_MAX;
    int64_t first, count;

    consnap_lock();
    while (consnap_set_next_run(units, 0, r->units, most, &first, &count)) {
        consnap_move_bits(units, r->dirty_bitmap, first, count);
        if (guarded) {
            r->ops->unguard_locked(r, first, count);
        }
        while (staged && count--) {
            consnap_unstage_locked(r, first++);
        }
        consnap_unlock();
        consnap_lock();
    }
    consnap_unlock();
}

void consnap_regions_release_if_abandoned(void)
{
    ConsnapRegion *r;

    if (!consnap_in_phase(CONSNAP_PHASE_ABANDONED)) {
        return;
    }
    CONSNAP_FOREACH_REGION(r) {
        release_units(r, r->save_bitmap);
        for (int q = 0; q < CONSNAP_QUEUE__MAX; q++) {
            release_units(r, r->queue[q]);
        }
    }
}

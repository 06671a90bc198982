/*
 * Continuous snapshots: what a RAM block or a disk still lacks of a point
 *
 * SPDX-License-Identifier: GPL-2.0-or-later
 */

#include "qemu/osdep.h"
#include "qapi/error.h"
#include "qemu/lockable.h"
#include "qemu/timer.h"
#include "compat.h"
#include "gap.h"
#include "trace.h"

ConsnapGaps consnap_gaps;

static void gap_free(void *opaque)
{
    ConsnapGap *gap = opaque;

    consnap_set_free(gap->absent);
    consnap_set_free(gap->wanted);
    consnap_set_free(gap->unasked);
    consnap_set_free(gap->broken);
    g_free(gap->name);
    g_free(gap);
}

static void __attribute__((constructor)) consnap_init_gaps(void)
{
    qemu_mutex_init(&consnap_gaps.lock);
    consnap_gaps.list = g_ptr_array_new_with_free_func(gap_free);
}

void *consnap_gap_new(const ConsnapGapOps *ops, ConsnapRegion *r, void *owner)
{
    ConsnapGap *gap = g_malloc0(ops->instance_size);

    gap->ops = ops;
    gap->owner = owner;
    gap->kind = r->ops->kind;
    gap->name = g_strdup(r->name);
    gap->size = r->size;
    gap->unit_size = r->unit_size;
    gap->units = r->units;
    gap->absent = consnap_set_new(r->units);
    gap->wanted = consnap_set_new(r->units);
    gap->unasked = consnap_set_new(r->units);
    gap->broken = consnap_set_new(r->units);

    QEMU_LOCK_GUARD(&consnap_gaps.lock);
    g_ptr_array_add(consnap_gaps.list, gap);
    return gap;
}

bool consnap_gaps_open(Error **errp)
{
    qatomic_set(&consnap_gaps.is_open, true);
    for (int i = 0; i < consnap_gaps.list->len; i++) {
        ConsnapGap *gap = consnap_gaps.list->pdata[i];

        trace_consnap_gap_open(gap->name, consnap_set_count(gap->absent));
        if (!gap->ops->open(gap, errp)) {
            return false;
        }
    }
    return true;
}

void consnap_gaps_close(void)
{
    WITH_QEMU_LOCK_GUARD(&consnap_gaps.lock) {
        qatomic_set(&consnap_gaps.is_open, false);
        consnap_gaps.is_served = consnap_gaps.is_trial = false;
    }
    for (int i = 0; i < consnap_gaps.list->len; i++) {
        ConsnapGap *gap = consnap_gaps.list->pdata[i];

        gap->ops->close(gap);
    }

    QEMU_LOCK_GUARD(&consnap_gaps.lock);
    g_ptr_array_set_size(consnap_gaps.list, 0);
    g_clear_pointer(&consnap_gaps.failure, g_free);
    g_clear_pointer(&consnap_gaps.spoiled, g_free);
    consnap_gaps.served_at = 0;
    consnap_gaps.clusters_taken = consnap_gaps.clusters_done = 0;
}

ConsnapGap *consnap_gap_find_locked(void *owner)
{
    for (int i = 0; consnap_gaps.is_open && i < consnap_gaps.list->len; i++) {
        ConsnapGap *gap = consnap_gaps.list->pdata[i];

        if (gap->owner == owner) {
            return gap;
        }
    }
    return NULL;
}

bool consnap_gaps_are_full_locked(void)
{
    for (int i = 0; i < consnap_gaps.list->len; i++) {
        ConsnapGap *gap = consnap_gaps.list->pdata[i];

        if (!consnap_set_is_empty(gap->absent) || gap->busy) {
            return false;
        }
    }
    return consnap_gaps.is_served && !consnap_gaps.is_trial;
}

void consnap_gap_want_locked(ConsnapGap *gap, uint64_t first, uint64_t count)
{
    int64_t start = first, length;

    for (; consnap_set_next_run(gap->absent, start, first + count, INT64_MAX,
                                &start, &length); start += length) {
        uint64_t before = consnap_set_count(gap->wanted);

        consnap_set_add(gap->wanted, start, length);
        if (consnap_set_count(gap->wanted) > before) {
            trace_consnap_gap_want(gap->name, start, length);
            consnap_gaps.served_at = before ? consnap_gaps.served_at
                                            : get_clock();
            consnap_set_add(gap->unasked, start, length);
            event_notifier_set(&consnap_gaps.wake);
        }
    }
}

void consnap_gap_settle_locked(ConsnapGap *gap, uint64_t first, uint64_t count)
{
    if (consnap_set_next(gap->wanted, first, count) >= 0) {
        consnap_gaps.served_at = get_clock();
        consnap_set_remove(gap->wanted, first, count);
        consnap_set_remove(gap->unasked, first, count);
    }
    consnap_set_remove(gap->absent, first, count);
    consnap_set_remove(gap->broken, first, count);
}

void consnap_gap_break_locked(ConsnapGap *gap, uint64_t first, uint64_t count,
                              const char *reason)
{
    int64_t start = first, length;

    for (; consnap_set_next_run(gap->absent, start, first + count, INT64_MAX,
                                &start, &length); start += length) {
        consnap_set_add(gap->broken, start, length);
        consnap_gaps.failure = consnap_gaps.failure ?: g_strdup(reason);
    }
    event_notifier_set(&consnap_gaps.wake);
    gap->ops->broken_locked(gap, first, count);
}

bool consnap_gap_exists(void *owner)
{
    QEMU_LOCK_GUARD(&consnap_gaps.lock);
    return consnap_gap_find_locked(owner);
}

int64_t consnap_gap_next_absent(void *owner, uint64_t first, uint64_t count)
{
    ConsnapGap *gap;

    if (!qatomic_read(&consnap_gaps.is_open)) {
        return -1;
    }
    QEMU_LOCK_GUARD(&consnap_gaps.lock);
    gap = consnap_gap_find_locked(owner);
    return gap ? consnap_set_next(gap->absent, first, count) : -1;
}

uint64_t consnap_gap_count_absent(void *owner, const ConsnapSet *units,
                                  bool want)
{
    int64_t first = 0, count, start, length;
    uint64_t found = 0;
    ConsnapGap *gap;

    QEMU_LOCK_GUARD(&consnap_gaps.lock);
    gap = consnap_gap_find_locked(owner);
    for (; gap && consnap_set_next_run(units, first, gap->units, INT64_MAX,
                                       &first, &count); first += count) {
        for (start = first;
             consnap_set_next_run(gap->absent, start, first + count, INT64_MAX,
                                  &start, &length); start += length) {
            found += length;
        }
        if (want) {
            consnap_gap_want_locked(gap, first, count);
        }
    }
    return found;
}

bool consnap_gaps_are_sound(Error **errp)
{
    QEMU_LOCK_GUARD(&consnap_gaps.lock);
    if (consnap_gaps.failure) {
        error_setg(errp, "the guest's point cannot be loaded to its end (%s); "
                   "`consnap status` says what to do", consnap_gaps.failure);
    }
    return !consnap_gaps.failure;
}

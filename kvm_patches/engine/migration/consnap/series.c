/*
 * Continuous snapshots: numbering epochs, and what each owes to the agent
 *
 * SPDX-License-Identifier: GPL-2.0-or-later
 */

#include "qemu/osdep.h"
#include "region.h"
#include "series.h"
#include "state.h"
#include "trace.h"

/* Guarded by the engine's lock */
static struct {
    ConsnapEpochId latest;
    uint64_t latest_flags;
    bool latest_is_complete;
    uint64_t acked;             /* the number of the agent's last base */
} series;

uint64_t consnap_random_name(void)
{
    return ((uint64_t)g_random_int() << 21 ^ g_random_int()) | 1;
}

void consnap_series_rebase_locked(const ConsnapEpochId *base)
{
    bool known = base && base->series && base->series == series.latest.series;
    bool latest = known && base->number == series.latest.number &&
                  series.latest_is_complete;
    ConsnapRegion *r;

    known = latest || (known && base->number == series.acked);

    CONSNAP_FOREACH_REGION(r) {
        if (!known) {
            consnap_set_add(r->dirty_bitmap, 0, r->units);
        } else if (!latest) {
            consnap_move_bits(r->unacked, r->dirty_bitmap, 0, r->units);
        }
        consnap_set_remove(r->unacked, 0, r->units);
        if (r->ops->rebase_locked && (latest || !known)) {
            r->ops->rebase_locked(r, latest);
        }
    }

    if (known) {
        series.acked = base->number;
    } else {
        series.latest.series = consnap_random_name();
        series.latest.number = 0;
        series.acked = UINT64_MAX;
    }
}

void consnap_series_begin_epoch_locked(uint64_t flags)
{
    series.latest_flags = flags;
    series.latest.number++;
    series.latest_is_complete = false;
}

bool consnap_series_asks_locked(uint64_t flag)
{
    return series.latest_flags & flag;
}

void consnap_series_end_epoch_locked(ConsnapOutcome outcome)
{
    trace_consnap_epoch_end(series.latest.number, ConsnapOutcome_str(outcome));
    series.latest_is_complete = outcome == CONSNAP_OUTCOME_COMPLETE;
}

ConsnapEpochId consnap_series_latest(void)
{
    ConsnapEpochId latest;

    consnap_lock();
    latest = series.latest;
    consnap_unlock();
    return latest;
}

void consnap_series_restart(uint64_t name)
{
    ConsnapRegion *r;

    consnap_lock();
    CONSNAP_FOREACH_REGION(r) {
        consnap_set_remove(r->dirty_bitmap, 0, r->units);
        consnap_set_remove(r->unacked, 0, r->units);
    }
    series.latest = (ConsnapEpochId) { .series = name };
    series.latest_is_complete = true;
    series.acked = 0;
    consnap_unlock();
}

void consnap_series_forget(void)
{
    consnap_lock();
    series.latest = (ConsnapEpochId) { 0 };
    consnap_unlock();
}

/*
 * Continuous snapshots: a fill, which loads a point while its guest runs
 *
 * SPDX-License-Identifier: GPL-2.0-or-later
 */

#include "qemu/osdep.h"
#include "qapi/error.h"
#include "qemu/lockable.h"
#include "qemu/timer.h"
#include "compat.h"
#include "fill-stream.h"
#include "fill.h"
#include "gap.h"
#include "record.h"
#include "series.h"
#include "state.h"
#include "trace.h"

/* A pause would wait as long for a vCPU that waits for a page. */
#define MAX_WAIT_NS     (100 * SCALE_MS)
/* An epoch waits for so many pages, which were logged and not written. */
#define MAX_OWED_PAGES  CONSNAP_BATCH_PAGES

/* Guarded by the BQL */
static struct {
    ConsnapFillState state;
    uint64_t name;
    Error *blocker;
} fill;

ConsnapFillState consnap_fill_state(void)
{
    return fill.state == CONSNAP_FILL_STATE_RUNNING &&
           !consnap_gaps_are_sound(NULL) ? CONSNAP_FILL_STATE_STUCK
                                         : fill.state;
}

uint64_t consnap_fill_name(void)
{
    return fill.name;
}

static void end_fill(FillOutcome outcome)
{
    g_autofree char *reason = NULL;

    WITH_QEMU_LOCK_GUARD(&consnap_gaps.lock) {
        reason = g_steal_pointer(&consnap_gaps.spoiled);
    }
    if (outcome == FILL_COMPLETE && reason) {
        outcome = FILL_SPOILED;
    }
    trace_consnap_fill_end(outcome);
    consnap_gaps_close();
    if (fill.blocker) {
        consnap_compat_unblock_migration(&fill.blocker);
    }
    fill.state = CONSNAP_FILL_STATE_NONE;
    consnap_fill_stream_end(outcome, reason ?: "");
}

/* The fill thread has this run in the main loop. */
static void end_if_full(void *opaque)
{
    bool is_full = false;

    WITH_QEMU_LOCK_GUARD(&consnap_gaps.lock) {
        is_full = consnap_gaps_are_full_locked();
    }
    if (is_full) {
        end_fill(FILL_COMPLETE);
    }
}

bool consnap_fill_arm(int listener, uint64_t name, Error **errp)
{
    if (fill.state == CONSNAP_FILL_STATE_RUNNING) {
        error_setg(errp, "an earlier point is still being loaded");
        return false;
    }
    if (!consnap_fill_stream_open(listener, end_if_full, errp)) {
        return false;
    }
    fill.state = CONSNAP_FILL_STATE_ARMED;
    fill.name = name;
    return true;
}

void consnap_fill_disarm(void)
{
    if (fill.state == CONSNAP_FILL_STATE_ARMED) {
        end_fill(FILL_CALLED_OFF);
    }
}

void consnap_fill_cancel(void)
{
    if (fill.state == CONSNAP_FILL_STATE_RUNNING) {
        end_fill(FILL_CALLED_OFF);
        /* The absent units are left as they are, and no bitmap says so. */
        consnap_series_forget();
    }
}

bool consnap_fill_begin_trial(Error **errp)
{
    assert(fill.state == CONSNAP_FILL_STATE_ARMED);
    error_setg(&fill.blocker, "ConSnap is still loading the guest's memory "
               "and disks");
    if (!consnap_compat_block_migration(&fill.blocker, errp)) {
        return false;
    }
    fill.state = CONSNAP_FILL_STATE_RUNNING;

    CONSNAP_FOREACH_HANDLER(h, restart) {
        if (!h->restart(errp)) {
            return false;
        }
    }
    consnap_series_restart(fill.name);
    if (!consnap_gaps_open(errp)) {
        return false;
    }
    WITH_QEMU_LOCK_GUARD(&consnap_gaps.lock) {
        consnap_gaps.is_served = consnap_gaps.is_trial = true;
    }
    event_notifier_set(&consnap_gaps.wake);
    return true;
}

bool consnap_fill_end_trial(Error **errp)
{
    QEMU_LOCK_GUARD(&consnap_gaps.lock);
    if (consnap_gaps.failure) {
        error_setg(errp, "%s", consnap_gaps.failure);
        return false;
    }
    consnap_gaps.is_trial = false;
    event_notifier_set(&consnap_gaps.wake);
    return true;
}

/* Reading an absent unit would keep the engine's lock until it has come. */
static bool fill_prepare(bool last)
{
    ConsnapRegion *r;

    if (!qatomic_read(&consnap_gaps.is_open)) {
        return true;
    }
    consnap_lock();
    CONSNAP_FOREACH_REGION(r) {
        uint64_t most = r->ops->kind == CONSNAP_REGION_KIND_RAM ? MAX_OWED_PAGES
                                                                : 0;

        if (!r->gone && consnap_gap_count_absent(r->ops->owner(r),
                                                 r->dirty_bitmap,
                                                 false) > most) {
            consnap_abandon_locked(CONSNAP_OUTCOME_BUSY, "this point reads "
                                   "all of '%s', which is still being loaded",
                                   r->name);
        }
    }
    consnap_unlock();
    return true;
}

static bool fill_may_pause(Error **errp)
{
    QEMU_LOCK_GUARD(&consnap_gaps.lock);
    for (int i = 0; i < consnap_gaps.list->len; i++) {
        ConsnapGap *gap = consnap_gaps.list->pdata[i];

        if (!consnap_set_is_empty(gap->wanted) &&
            get_clock() - consnap_gaps.served_at > MAX_WAIT_NS) {
            error_setg(errp, "the guest waits for '%s' to be loaded",
                       gap->name);
            return false;
        }
    }
    return true;
}

const ConsnapHandlers consnap_fill_handlers = {
    .prepare = fill_prepare,
    .may_pause = fill_may_pause,
};

/*
 * Continuous snapshots: one epoch, from its first round to its last record
 *
 * SPDX-License-Identifier: GPL-2.0-or-later
 */

#include "qemu/osdep.h"
#include "qapi/error.h"
#include "qemu/timer.h"
#include "compat.h"
#include "epoch.h"
#include "handlers.h"
#include "layout.h"
#include "pause.h"
#include "record.h"
#include "region.h"
#include "series.h"
#include "staging.h"
#include "state.h"
#include "stream.h"
#include "support.h"
#include "trace.h"

/* How often an epoch tries for its instant, and may stop the guest for it */
#define MAX_TRIES       8
#define MAX_STOPS       3

/* How often the handlers prepare for one try */
#define MAX_PASSES      3

/* How soon to ask again for a disk that someone else has drained */
#define DISK_RETRY_NS   (5 * SCALE_MS)

static bool handlers_begin(bool stay_paused, Error **errp)
{
    CONSNAP_FOREACH_HANDLER(h, begin) {
        if (!h->begin(stay_paused, errp)) {
            return false;
        }
    }
    return true;
}

static void begin_epoch(bool stay_paused)
{
    ConsnapOutcome outcome = CONSNAP_OUTCOME_BUSY;
    Error *err = NULL;

    bql_lock();
    if (consnap_check_ready(stay_paused, &err)) {
        outcome = CONSNAP_OUTCOME_UNSUPPORTED;
        if (consnap_check_machine(&err) && consnap_layout_refresh(&err)) {
            handlers_begin(stay_paused, &err);
        }
    }

    consnap_enter_prepare();
    if (err) {
        consnap_abandon(outcome, err);
    }
    bql_unlock();
}

static bool is_preparing(void)
{
    return consnap_stream_is_alive() && consnap_in_phase(CONSNAP_PHASE_PREPARE);
}

static void prepare(void)
{
    bool ready = false;

    for (int pass = 1; !ready; pass++) {
        ready = true;
        CONSNAP_FOREACH_HANDLER(h, prepare) {
            ready &= !is_preparing() || h->prepare(pass == MAX_PASSES);
        }
    }
}

/* The pause never waits: if anything is in its way, it is tried again. */
static bool reach_instant(ConsnapInstant *instant, bool stay_paused)
{
    for (int tries = 1; is_preparing(); tries++) {
        Error *obstacle = NULL;

        prepare();
        if (consnap_take_instant(instant, stay_paused, &obstacle)) {
            return true;
        }
        if (obstacle) {
            trace_consnap_obstacle(tries, error_get_pretty(obstacle));
        }
        if (obstacle && (tries == MAX_TRIES || instant->stops == MAX_STOPS)) {
            consnap_abandon(CONSNAP_OUTCOME_BUSY, obstacle);
        } else {
            error_free(obstacle);
        }
    }
    return false;
}

static bool has_users_locked(void)
{
    ConsnapRegion *r;

    CONSNAP_FOREACH_REGION(r) {
        if (r->users) {
            return true;
        }
    }
    return false;
}

static bool all_sent_locked(void)
{
    ConsnapRegion *r;

    CONSNAP_FOREACH_REGION(r) {
        for (int q = 0; q < CONSNAP_QUEUE__MAX; q++) {
            if (!consnap_set_is_empty(r->queue[q])) {
                return false;
            }
        }
        if (!consnap_set_is_empty(r->save_bitmap)) {
            return false;
        }
    }
    return !has_users_locked();
}

/* Batch by batch, for faults wait for the lock, and with room left for them */
static void save_a_record_locked(ConsnapRegion *r)
{
    int batches = DIV_ROUND_UP(consnap_stream_record_pages_locked(),
                               CONSNAP_BATCH_PAGES);

    r->ops->save_some_locked(r);
    while (--batches && !r->users) {
        consnap_unlock();
        consnap_lock();
        if (consnap_phase_locked() != CONSNAP_PHASE_SAVE ||
            consnap_staging_used() > consnap_staging_size() / 8) {
            break;
        }
        r->ops->save_some_locked(r);
    }
}

/*
 * RAM comes first: while it is protected, it costs the guest faults.  Disks
 * are read side by side, so that none waits for a slower one.  Returns how
 * long to wait before there is more to do.
 */
static int64_t save_actively_locked(void)
{
    ConsnapRegion *r;

    for (int kind = 0; kind < CONSNAP_REGION_KIND__MAX; kind++) {
        CONSNAP_FOREACH_LIVE(r, kind) {
            if (consnap_phase_locked() != CONSNAP_PHASE_SAVE || r->users ||
                consnap_set_is_empty(r->save_bitmap)) {
                continue;
            }
            save_a_record_locked(r);
            if (!r->users) {
                return 0;
            }
        }
    }
    return has_users_locked() ? DISK_RETRY_NS : 0;
}

static void save_and_send(void)
{
    while (consnap_stream_is_alive()) {
        bool finished, crowded;
        int64_t wait_ns;

        consnap_lock();
        finished = consnap_phase_locked() != CONSNAP_PHASE_SAVE ||
                   all_sent_locked();
        crowded = consnap_staging_used() > consnap_staging_size() / 4 * 3;
        consnap_unlock();
        if (finished) {
            break;
        }

        if (consnap_stream_send_queued(CONSNAP_QUEUE_ZERO) ||
            consnap_stream_send_queued(CONSNAP_QUEUE_URGENT)) {
            continue;
        }

        /* Pacing must not be what fills the staging memory. */
        wait_ns = consnap_stream_suspended_ns();
        if ((!wait_ns || crowded) &&
            consnap_stream_send_queued(CONSNAP_QUEUE_PACED)) {
            continue;
        }
        if (!wait_ns) {
            consnap_lock();
            wait_ns = save_actively_locked();
            consnap_unlock();
        }
        if (wait_ns) {
            consnap_stream_wait(wait_ns);
        }
    }
}

static ConsnapEpochEnd *end_epoch(void)
{
    ConsnapEpochEnd *end;

    /* A disk swapped during the saving would have been read in its place. */
    bql_lock();
    consnap_layout_check();
    CONSNAP_FOREACH_HANDLER(h, end) {
        h->end();
    }
    bql_unlock();

    consnap_lock();
    while (consnap_phase_locked() == CONSNAP_PHASE_ABANDONED) {
        bool last_pass = !has_users_locked();

        consnap_unlock();
        consnap_regions_release_if_abandoned();
        if (!last_pass) {
            g_usleep(DISK_RETRY_NS / SCALE_US);
        }
        consnap_lock();
        if (last_pass) {
            break;
        }
    }
    end = consnap_enter_idle_locked();
    end->counters->staging_peak = consnap_staging_end_epoch();
    consnap_series_end_epoch_locked(end->outcome);
    consnap_unlock();
    return end;
}

ConsnapEpochEnd *consnap_run_epoch(bool stay_paused)
{
    ConsnapEpochId id = consnap_series_latest();
    ConsnapInstant instant = { 0 };

    begin_epoch(stay_paused);
    if (reach_instant(&instant, stay_paused)) {
        instant.begin->id = g_memdup2(&id, sizeof(id));
        consnap_stream_send_instant(instant.begin, instant.preamble,
                                    instant.devices);
    }
    consnap_instant_clear(&instant);
    save_and_send();
    return end_epoch();
}

/*
 * Continuous snapshots: the save thread, which runs each epoch
 *
 * SPDX-License-Identifier: GPL-2.0-or-later
 */

#include "qemu/osdep.h"
#include "qapi/error.h"
#include "qemu/main-loop.h"
#include "qemu/rcu.h"
#include "qemu/timer.h"
#include "compat.h"
#include "engine.h"
#include "trace.h"

/* Rounds end when so few pages were dirty that the pause can take the next */
#define SMALL_ROUND_PAGES   64
#define MAX_ROUNDS          8

/* How soon to ask again for a disk that someone else has drained */
#define DISK_RETRY_NS       (5 * SCALE_MS)

static void begin_epoch(void)
{
    ConsnapOutcome outcome = CONSNAP_OUTCOME_BUSY;
    Error *err = NULL;

    bql_lock();
    if (consnap_check_ready(consnap.stay_paused, &err)) {
        outcome = CONSNAP_OUTCOME_UNSUPPORTED;
        if (consnap_check_machine(&err) && consnap_layout_refresh(&err) &&
            consnap_dirty_log_start(&err)) {
            consnap_ram_note_vcpus();
        }
    }

    consnap_lock();
    consnap.phase = CONSNAP_PHASE_PREPARE;
    consnap.outcome = CONSNAP_OUTCOME_COMPLETE;
    consnap.counters = (ConsnapCounters) { 0 };
    consnap_unlock();
    if (err) {
        consnap_abandon(outcome, err);
    }
    bql_unlock();
}

/* Do the pause's work on RAM ahead of it, until little is left. */
static void run_rounds(void)
{
    uint64_t pages, previous = UINT64_MAX;

    for (int round = 1; round <= MAX_ROUNDS; round++) {
        bql_lock();
        /* Once a migration has abandoned the epoch, the log is its own. */
        if (consnap_in_phase(CONSNAP_PHASE_PREPARE)) {
            consnap_dirty_log_collect();
        }
        bql_unlock();

        pages = consnap_ram_secure();
        trace_consnap_round(round, pages);
        if (pages <= SMALL_ROUND_PAGES || pages > previous - previous / 4 ||
            !consnap_in_phase(CONSNAP_PHASE_PREPARE)) {
            break;
        }
        previous = pages;
    }
}

static ConsnapRegion *next_unsaved_region_locked(void)
{
    ConsnapRegion *r;

    /* RAM first: while it is protected, it costs the guest faults. */
    CONSNAP_FOREACH_LIVE(r, RAM) {
        if (!hbitmap_empty(r->save_bitmap)) {
            return r;
        }
    }
    CONSNAP_FOREACH_LIVE(r, DISK) {
        if (!hbitmap_empty(r->save_bitmap)) {
            return r;
        }
    }
    return NULL;
}

static bool all_sent_locked(void)
{
    ConsnapRegion *r;

    CONSNAP_FOREACH_REGION(r) {
        for (int q = 0; q < CONSNAP_QUEUE__MAX; q++) {
            if (!hbitmap_empty(r->queue[q])) {
                return false;
            }
        }
    }
    return !consnap.disk_users && !next_unsaved_region_locked();
}

/* Returns how long to wait before there is more to do. */
static int64_t save_actively(void)
{
    int64_t wait_ns = 0;
    ConsnapRegion *r;

    consnap_lock();
    r = consnap.phase == CONSNAP_PHASE_SAVE ? next_unsaved_region_locked()
                                            : NULL;
    if (r && r->kind == CONSNAP_REGION_KIND_RAM) {
        consnap_ram_save_some_locked(r);
    } else {
        if (r && !consnap.disk_users) {
            consnap_disk_save_some_locked(r);
        }
        wait_ns = consnap.disk_users ? DISK_RETRY_NS : 0;
    }
    consnap_unlock();
    return wait_ns;
}

static void save_and_send(void)
{
    while (consnap_stream_is_alive()) {
        bool finished, crowded;
        int64_t wait_ns;

        consnap_lock();
        finished = consnap.phase != CONSNAP_PHASE_SAVE || all_sent_locked();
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
        wait_ns = wait_ns ?: save_actively();
        if (wait_ns) {
            consnap_stream_wait(wait_ns);
        }
    }
}

/* Owe all that an abandoned epoch has not sent to the next. */
void consnap_release_if_abandoned(void)
{
    ConsnapRegion *r;

    if (!consnap_in_phase(CONSNAP_PHASE_ABANDONED)) {
        return;
    }
    CONSNAP_FOREACH_REGION(r) {
        consnap_region_release(r);
    }
}

static void end_epoch(void)
{
    ConsnapCounters counters;
    ConsnapEpochEnd end = { .counters = &counters };

    /* A disk swapped during the saving would have been read in its place. */
    bql_lock();
    consnap_layout_check();
    bql_unlock();

    consnap_lock();
    while (consnap.phase == CONSNAP_PHASE_ABANDONED) {
        bool last_pass = !consnap.disk_users;

        consnap_unlock();
        consnap_release_if_abandoned();
        if (!last_pass) {
            g_usleep(DISK_RETRY_NS / SCALE_US);
        }
        consnap_lock();
        if (last_pass) {
            break;
        }
    }
    consnap.phase = CONSNAP_PHASE_IDLE;
    counters = consnap.counters;
    counters.staging_peak = consnap_staging_end_epoch();
    end.outcome = consnap.outcome;
    end.reason = g_steal_pointer(&consnap.reason) ?: g_strdup("");
    trace_consnap_epoch_end(consnap.epoch.number,
                            ConsnapOutcome_str(end.outcome));
    /* The agent may ask for the next epoch as soon as it reads the end. */
    consnap.task = NULL;
    consnap_unlock();

    consnap_stream_send_end(&end);
    g_free(end.reason);
}

void consnap_run_epoch(void)
{
    begin_epoch();
    if (consnap_stream_is_alive()) {
        run_rounds();
    }

    if (consnap_stream_is_alive() && consnap_in_phase(CONSNAP_PHASE_PREPARE)) {
        ConsnapInstant instant;

        consnap_hold_requests();
        if (consnap_disk_settle()) {
            run_rounds();
        }
        if (consnap_take_instant(&instant)) {
            consnap_stream_send_instant(&instant);
        }
        consnap_instant_clear(&instant);
        save_and_send();
    }
    end_epoch();
}

typedef struct MainLoopCall {
    void (*function)(void *);
    void *opaque;
    QemuSemaphore done;
} MainLoopCall;

static void main_loop_bh(void *opaque)
{
    MainLoopCall *call = opaque;

    call->function(call->opaque);
    qemu_sem_post(&call->done);
}

/*
 * Call @function where monitor commands run, and wait for it.  Unlike holding
 * the BQL, this keeps them out even while @function waits for something.
 */
void consnap_in_main_loop(void (*function)(void *), void *opaque)
{
    MainLoopCall call = { .function = function, .opaque = opaque };

    qemu_sem_init(&call.done, 0);
    aio_bh_schedule_oneshot(iohandler_get_aio_context(), main_loop_bh, &call);
    qemu_sem_wait(&call.done);
    qemu_sem_destroy(&call.done);
}

static void finish_detaching(void *opaque)
{
    /* An agent that dies must not leave the guest paused. */
    if (consnap.paused_for_agent && runstate_check(RUN_STATE_PAUSED)) {
        vm_start();
    }
    if (consnap.detach_wanted) {
        consnap_layout_forget();
    }
    consnap_stream_close();
    consnap.attached = false;
}

/* Lives as long as the agent's connection, and cleans up after it. */
void *consnap_save_thread(void *opaque)
{
    rcu_register_thread();

    for (;;) {
        /* A task that was accepted still runs, to give back what it holds. */
        bool alive = consnap_stream_is_alive();
        void (*task)(void);

        consnap_lock();
        task = consnap.task;
        consnap.detaching = !alive;
        consnap_unlock();
        if (task) {
            task();
        } else if (alive) {
            consnap_stream_wait(-1);
        } else {
            break;
        }
    }

    consnap_wp_close();
    consnap_staging_destroy();
    consnap_in_main_loop(finish_detaching, NULL);

    rcu_unregister_thread();
    return NULL;
}

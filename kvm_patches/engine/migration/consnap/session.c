/*
 * Continuous snapshots: an agent's connection, and its save thread
 *
 * SPDX-License-Identifier: GPL-2.0-or-later
 */

#include "qemu/osdep.h"
#include "qapi/error.h"
#include "qemu/rcu.h"
#include "qemu/timer.h"
#include "compat.h"
#include "epoch.h"
#include "fill.h"
#include "layout.h"
#include "main-loop.h"
#include "pause.h"
#include "record.h"
#include "series.h"
#include "session.h"
#include "staging.h"
#include "state.h"
#include "stream.h"
#include "support.h"

/* Guarded by the BQL */
static bool is_open, detach_wanted;
static bool has_captured;       /* on this stream */

/* Changes stay tracked for so long without an agent.  Guarded by the BQL. */
static uint32_t linger_ms;
static QEMUTimer *linger_timer;

/* Set under both locks, and cleared under the engine's lock */
static ConsnapTask *task;
static bool task_argument;

/* The save thread takes no more tasks.  Guarded by the BQL. */
static bool closing;

bool consnap_session_is_open(void)
{
    return is_open;
}

static ConsnapTask *current_task(void)
{
    ConsnapTask *result;

    consnap_lock();
    result = task;
    consnap_unlock();
    return result;
}

static void run_task(void)
{
    g_autoptr(ConsnapEpochEnd) end = task(task_argument);

    /* The agent may ask for the next as soon as it reads the end. */
    consnap_lock();
    task = NULL;
    consnap_unlock();
    consnap_stream_send_end(end);
}

static void forget_all(void)
{
    consnap_layout_forget();
    consnap_series_forget();
}

static void stop_lingering(void *opaque)
{
    if (!is_open) {
        forget_all();
    }
}

static void linger(void)
{
    linger_timer = linger_timer ?: timer_new_ms(QEMU_CLOCK_REALTIME,
                                                stop_lingering, NULL);
    if (linger_ms) {
        timer_mod(linger_timer,
                  qemu_clock_get_ms(QEMU_CLOCK_REALTIME) + linger_ms);
    } else {
        forget_all();
    }
}

static void release_resources(void)
{
    CONSNAP_FOREACH_HANDLER(h, detach) {
        h->detach();
    }
    consnap_staging_destroy();
}

static void finish_closing(void *opaque)
{
    /* An agent that dies must not leave the guest paused. */
    consnap_pause_undo();
    consnap_fill_disarm();
    linger();
    consnap_stream_close();
    is_open = closing = detach_wanted = false;
}

static bool serve_request(void)
{
    ConsnapEpochId base;
    uint64_t flags = consnap_stream_take_request(&base);

    if (flags) {
        bql_lock();
        if (consnap_session_check_idle(NULL)) {
            consnap_session_capture(&base, flags);
        } else {
            /* There is no other way to refuse it. */
            consnap_stream_hang_up();
        }
        bql_unlock();
    }
    return flags;
}

/* Lives as long as the agent's connection, and cleans up after it. */
static void *save_thread(void *opaque)
{
    rcu_register_thread();

    while (consnap_stream_is_alive()) {
        if (current_task()) {
            run_task();
        } else if (!serve_request()) {
            consnap_stream_wait(-1);
        }
    }

    bql_lock();
    closing = true;
    bql_unlock();

    /* A task that was accepted still runs, to give back what it holds. */
    if (current_task()) {
        run_task();
    }
    release_resources();
    consnap_in_main_loop(finish_closing, NULL);

    rcu_unregister_thread();
    return NULL;
}

static bool handlers_attach(const ConsnapOptions *options, Error **errp)
{
    CONSNAP_FOREACH_HANDLER(h, attach) {
        if (!h->attach(options, errp)) {
            return false;
        }
    }
    return true;
}

bool consnap_session_open(int stream_fd, const ConsnapOptions *options,
                          Error **errp)
{
    QemuThread thread;

    if (!consnap_wake_init(errp) ||
        !consnap_staging_init(options->staging_size, errp)) {
        return false;
    }
    if (!handlers_attach(options, errp)) {
        release_resources();
        return false;
    }
    /* During a migration, the first epoch makes these checks instead. */
    if (consnap_check_ready(true, NULL) && !consnap_layout_refresh(errp)) {
        forget_all();
        release_resources();
        return false;
    }

    is_open = true;
    has_captured = false;
    linger_ms = options->linger_ms;
    consnap_stream_open(stream_fd);
    qemu_thread_create(&thread, "consnap-save", save_thread, NULL,
                       QEMU_THREAD_DETACHED);
    return true;
}

void consnap_session_detach(uint32_t wanted_linger_ms)
{
    linger_ms = wanted_linger_ms;
    if (!is_open) {
        linger();
        return;
    }

    /* The save thread needs the BQL to finish, so it cannot be joined here. */
    detach_wanted = true;
    consnap_stream_hang_up();
}

bool consnap_session_check_idle(Error **errp)
{
    if (!is_open || detach_wanted || closing) {
        error_setg(errp, "no agent is attached");
        return false;
    }
    if (current_task()) {
        error_setg(errp, "the previous epoch or load has not ended");
        return false;
    }
    return true;
}

void consnap_session_start(ConsnapTask *new_task, bool argument)
{
    consnap_lock();
    task = new_task;
    task_argument = argument;
    consnap_unlock();
    consnap_wake();
}

bool consnap_session_has_captured(void)
{
    return has_captured;
}

void consnap_session_capture(const ConsnapEpochId *base, uint64_t flags)
{
    consnap_lock();
    if (!(flags & REQUEST_CARRY)) {
        consnap_series_rebase_locked(base);
    } else if (!has_captured) {
        consnap_series_rebase_locked(NULL);
    }
    consnap_series_begin_epoch_locked(flags);
    consnap_unlock();

    has_captured = true;
    consnap_session_start(consnap_run_epoch, flags & REQUEST_STAY_PAUSED);
}

/*
 * Continuous snapshots: the pause
 *
 * SPDX-License-Identifier: GPL-2.0-or-later
 */

#include "qemu/osdep.h"
#include "io/channel-buffer.h"
#include "migration/consnap.h"
#include "migration/global_state.h"
#include "migration/qemu-file.h"
#include "migration/savevm.h"
#include "qapi/error.h"
#include "qapi/qapi-events-run-state.h"
#include "qemu/units.h"
#include "arrays.h"
#include "bulk.h"
#include "compat.h"
#include "handlers.h"
#include "layout.h"
#include "main-loop.h"
#include "pause.h"
#include "region.h"
#include "state.h"
#include "support.h"
#include "trace.h"
#include "vcpus.h"

/* qemu_save_device_state() starts with a magic number and version too. */
#define FILE_HEADER_SIZE    8

/* Guarded by the BQL */
static bool stopping_briefly, saving_devices, resuming;
static bool paused_for_agent;   /* by stay-paused, and not resumed since */

typedef struct Pause {
    ConsnapInstant *instant;
    bool stay_paused;
    Error *obstacle;

    QIOChannelBuffer *buffer;
    QEMUFile *file;
    size_t preamble_size;
} Pause;

bool consnap_is_brief_pause(void)
{
    return stopping_briefly;
}

bool consnap_is_saving_devices(void)
{
    return saving_devices;
}

bool consnap_is_resuming(void)
{
    return resuming;
}

static bool handlers_may_pause(Error **errp)
{
    CONSNAP_FOREACH_HANDLER(h, may_pause) {
        if (!h->may_pause(errp)) {
            return false;
        }
    }
    return true;
}

static bool handlers_may_save(Error **errp)
{
    CONSNAP_FOREACH_HANDLER(h, may_save) {
        if (!h->may_save(errp)) {
            return false;
        }
    }
    return true;
}

static bool handlers_freeze_locked(Error **errp)
{
    CONSNAP_FOREACH_HANDLER(h, freeze_locked) {
        if (consnap_phase_locked() != CONSNAP_PHASE_PREPARE ||
            !h->freeze_locked(errp)) {
            return false;
        }
    }
    return true;
}

static void save_devices(Pause *p, bool was_running)
{
    Error *err = NULL;
    int ret;

    if (was_running) {
        global_state_store_running();
    } else {
        global_state_store();
    }

    consnap_vcpus_fetch();
    consnap_bulk_begin(p->buffer);
    vmstate_put_array = consnap_put_array;
    saving_devices = true;
    ret = qemu_save_device_state(p->file);
    saving_devices = false;
    vmstate_put_array = NULL;
    qemu_fflush(p->file);
    if (ret < 0) {
        error_setg_errno(&err, -ret, "cannot save the devices");
        consnap_abandon(CONSNAP_OUTCOME_FAILED, err);
    }
}

/* The instant: after this, a write saves what it is about to replace. */
static bool freeze_data(Pause *p)
{
    bool frozen;
    ConsnapRegion *r;

    /* The BQL was dropped while waiting for the vCPUs. */
    consnap_layout_check();
    consnap_compat_dirty_log_sync(true);

    consnap_lock();
    frozen = handlers_freeze_locked(&p->obstacle) &&
             consnap_phase_locked() == CONSNAP_PHASE_PREPARE;
    if (frozen) {
        consnap_enter_save_locked();
        CONSNAP_FOREACH_REGION(r) {
            uint64_t units = consnap_set_count(r->save_bitmap) +
                             consnap_set_count(r->queue[CONSNAP_QUEUE_ZERO]) +
                             consnap_set_count(r->queue[CONSNAP_QUEUE_PACED]);

            p->instant->begin->pending_bytes += units * r->unit_size;
        }
    }
    consnap_unlock();
    return frozen;
}

/*
 * These two are vm_stop() and vm_start(), less what could be noticed: no
 * events, no flush of the disks, and no time lost on the guest's clocks.
 */
static void stop_guest(bool stay_paused, ConsnapTicks *ticks)
{
    RunState state = stay_paused ? RUN_STATE_PAUSED : RUN_STATE_SAVE_VM;

    runstate_set(state);
    consnap_vcpus_stop();
    /* Only now, so that no vCPU has read a later time than is saved. */
    consnap_compat_stop_ticks(ticks);
    stopping_briefly = !stay_paused;
    vm_state_notify(false, state);
}

static void start_guest(const ConsnapTicks *ticks)
{
    consnap_compat_catch_up_ticks(ticks);
    runstate_set(RUN_STATE_RUNNING);
    resuming = true;
    vm_state_notify(true, RUN_STATE_RUNNING);
    resuming = stopping_briefly = false;
    resume_all_vcpus();
}

static void note_run_state(void *opaque, bool running, RunState state)
{
    paused_for_agent &= !running;
}

static void leave_guest_paused(void)
{
    static VMChangeStateEntry *entry;

    entry = entry ?: qemu_add_vm_change_state_handler(note_run_state, NULL);
    paused_for_agent = true;
    qapi_event_send_stop();
}

void consnap_pause_undo(void)
{
    if (paused_for_agent && runstate_check(RUN_STATE_PAUSED)) {
        vm_start();
    }
}

void consnap_pause_keep(void)
{
    paused_for_agent = false;
}

static void pause_guest(Pause *p)
{
    ConsnapInstant *instant = p->instant;
    bool was_running = runstate_is_running(), taken;
    int64_t start, stopped, saved, frozen, end;
    ConsnapTicks ticks;

    instant->begin->run_state = consnap_compat_runstate();
    instant->begin->time_ns = get_clock_realtime();
    trace_consnap_pause_begin();
    start = get_clock();

    if (was_running) {
        stop_guest(p->stay_paused, &ticks);
    }
    taken = handlers_may_save(&p->obstacle);
    stopped = get_clock();

    if (taken) {
        save_devices(p, was_running);
    }
    saved = get_clock();

    taken = taken && freeze_data(p);
    frozen = get_clock();

    if (was_running && p->stay_paused && taken) {
        leave_guest_paused();
    } else if (was_running) {
        start_guest(&ticks);
    }
    end = get_clock();

    instant->stops++;
    instant->stopped_ns += was_running ? end - start : 0;
    trace_consnap_pause(stopped - start, saved - stopped, frozen - saved,
                        end - frozen, taken);
}

/* No monitor command sees the pause, or has its own "stop" undone by it. */
static void pause_in_main_loop(void *opaque)
{
    Pause *p = opaque;
    Error *err = NULL;

    if (!consnap_check_ready(p->stay_paused, &err)) {
        consnap_abandon(CONSNAP_OUTCOME_BUSY, err);
    } else if (!consnap_check_machine(&err)) {
        consnap_abandon(CONSNAP_OUTCOME_UNSUPPORTED, err);
    }

    if (consnap_in_phase(CONSNAP_PHASE_PREPARE) &&
        handlers_may_pause(&p->obstacle)) {
        consnap_compat_save_header(p->file);
        qemu_fflush(p->file);
        p->preamble_size = p->buffer->usage;
        pause_guest(p);
    }

    CONSNAP_FOREACH_HANDLER(h, resume) {
        h->resume();
    }
    if (consnap_in_phase(CONSNAP_PHASE_SAVE)) {
        p->instant->begin->machine = consnap_layout_describe();
    }
}

bool consnap_take_instant(ConsnapInstant *instant, bool stay_paused,
                          Error **errp)
{
    /* Room for the last state, so that the buffer need not grow in the pause */
    static size_t expected_size = 256 * KiB;
    Pause p = { .instant = instant, .stay_paused = stay_paused };
    bool taken;

    instant->begin = instant->begin ?: g_new0(ConsnapEpochBegin, 1);
    p.buffer = qio_channel_buffer_new(expected_size);
    p.file = qemu_file_new_output(QIO_CHANNEL(p.buffer));
    consnap_in_main_loop(pause_in_main_loop, &p);
    error_propagate(errp, p.obstacle);

    taken = consnap_in_phase(CONSNAP_PHASE_SAVE);
    if (taken) {
        size_t skip = p.preamble_size + FILE_HEADER_SIZE;

        instant->begin->pause_ns = instant->stopped_ns;
        instant->preamble = g_byte_array_append(g_byte_array_new(),
                                                p.buffer->data,
                                                p.preamble_size);
        instant->devices = consnap_bulk_join(skip);
        expected_size = p.buffer->usage + 32 * KiB;
    }

    consnap_bulk_end();
    qemu_fclose(p.file);
    object_unref(OBJECT(p.buffer));
    return taken;
}

void consnap_instant_clear(ConsnapInstant *instant)
{
    g_clear_pointer(&instant->begin, qapi_free_ConsnapEpochBegin);
    g_clear_pointer(&instant->preamble, g_byte_array_unref);
    g_clear_pointer(&instant->devices, g_byte_array_unref);
}

/*
 * Continuous snapshots: the pause
 *
 * SPDX-License-Identifier: GPL-2.0-or-later
 */

#include "qemu/osdep.h"
#include "hw/virtio/virtio.h"
#include "io/channel-buffer.h"
#include "migration/consnap.h"
#include "migration/global_state.h"
#include "migration/qemu-file.h"
#include "migration/savevm.h"
#include "qapi/error.h"
#include "qapi/qapi-events-run-state.h"
#include "standard-headers/linux/virtio_ids.h"
#include "compat.h"
#include "engine.h"
#include "trace.h"

/* qemu_save_device_state() starts with a magic number and version too. */
#define FILE_HEADER_SIZE    8

static bool holding_requests;   /* atomic */
static bool resuming;           /* guarded by the BQL */

typedef struct Pause {
    ConsnapInstant *instant;
    QIOChannelBuffer *buffer;
    QEMUFile *file;
    size_t preamble_size;
} Pause;

static bool is_storage(VirtIODevice *vdev)
{
    return vdev->device_id == VIRTIO_ID_BLOCK ||
           vdev->device_id == VIRTIO_ID_SCSI;
}

bool consnap_holds_requests(VirtIODevice *vdev)
{
    return qatomic_read(&holding_requests) && is_storage(vdev);
}

bool consnap_is_resuming(void)
{
    return resuming;
}

/* Until consnap_take_instant(), which must follow. */
void consnap_hold_requests(void)
{
    qatomic_set(&holding_requests, true);
    smp_mb(); /* the hold is in force before requests are counted */
}

static int kick_queues(Object *obj, void *opaque)
{
    VirtIODevice *vdev =
        (VirtIODevice *)object_dynamic_cast(obj, TYPE_VIRTIO_DEVICE);

    if (vdev && DEVICE(vdev)->realized && is_storage(vdev)) {
        for (int i = 0; i < virtio_get_num_queues(vdev); i++) {
            virtio_queue_notify(vdev, i);
        }
    }
    return 0;
}

/* A stopped device kicks its own queues when it starts. */
static void release_requests(void)
{
    qatomic_set(&holding_requests, false);
    if (runstate_is_running()) {
        object_child_foreach_recursive(qdev_get_machine(), kick_queues, NULL);
    }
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

    vmstate_put_array = consnap_put_array;
    ret = qemu_save_device_state(p->file);
    vmstate_put_array = NULL;
    qemu_fflush(p->file);
    if (ret < 0) {
        error_setg_errno(&err, -ret, "cannot save the devices");
        consnap_abandon(CONSNAP_OUTCOME_FAILED, err);
    }
}

/* The instant: after this, a write saves what it is about to replace. */
static uint64_t freeze_data(ConsnapEpochBegin *begin)
{
    ConsnapRegion *r;
    uint64_t remainder;

    consnap_compat_dirty_log_sync(true);

    consnap_lock();
    remainder = consnap_ram_freeze_locked();
    if (consnap.phase == CONSNAP_PHASE_PREPARE) {
        consnap_disk_freeze_locked();
        consnap.phase = CONSNAP_PHASE_SAVE;
    }
    CONSNAP_FOREACH_REGION(r) {
        begin->pending_bytes +=
            r->unit_size * (hbitmap_count(r->save_bitmap) +
                            hbitmap_count(r->queue[CONSNAP_QUEUE_ZERO]) +
                            hbitmap_count(r->queue[CONSNAP_QUEUE_PACED]));
    }
    consnap_unlock();
    return remainder;
}

/*
 * vm_stop() and vm_start(), less what could be noticed: no events, no flush
 * of the disks, and no time lost on the guest's clocks.
 */
static void pause_guest(Pause *p)
{
    ConsnapEpochBegin *begin = p->instant->begin;
    bool was_running = runstate_is_running();
    RunState state = consnap.stay_paused ? RUN_STATE_PAUSED : RUN_STATE_SAVE_VM;
    int64_t start, stopped, saved, frozen, end;
    uint64_t remainder;
    ConsnapTicks ticks;

    begin->run_state = consnap_compat_runstate();
    begin->time_ns = get_clock_realtime();
    start = get_clock();

    if (was_running) {
        runstate_set(state);
        pause_all_vcpus();
        /* Only now, so that no vCPU has read a later time than is saved. */
        consnap_compat_stop_ticks(&ticks);
        vm_state_notify(false, state);
    }
    consnap_disk_drain();
    release_requests();
    stopped = get_clock();

    save_devices(p, was_running);
    saved = get_clock();

    /* The BQL was dropped while waiting for the vCPUs. */
    consnap_layout_check();
    remainder = freeze_data(begin);
    frozen = get_clock();

    if (was_running && consnap.stay_paused) {
        consnap.paused_for_agent = true;
        qapi_event_send_stop();
    } else if (was_running) {
        consnap_compat_catch_up_ticks(&ticks);
        runstate_set(RUN_STATE_RUNNING);
        resuming = true;
        vm_state_notify(true, RUN_STATE_RUNNING);
        resuming = false;
        resume_all_vcpus();
    }
    end = get_clock();

    begin->pause_ns = was_running ? end - start : 0;
    trace_consnap_pause(stopped - start, saved - stopped, frozen - saved,
                        end - frozen, remainder);
}

/* No monitor command sees the pause, or has its own "stop" undone by it. */
static void pause_in_main_loop(void *opaque)
{
    Pause *p = opaque;
    Error *err = NULL;

    if (!consnap_check_ready(consnap.stay_paused, &err)) {
        consnap_abandon(CONSNAP_OUTCOME_BUSY, err);
    } else if (!consnap_check_machine(&err)) {
        consnap_abandon(CONSNAP_OUTCOME_UNSUPPORTED, err);
    }

    if (consnap_in_phase(CONSNAP_PHASE_PREPARE)) {
        consnap_compat_save_header(p->file);
        qemu_fflush(p->file);
        p->preamble_size = p->buffer->usage;
        pause_guest(p);
        p->instant->begin->machine = consnap_layout_describe();
    } else {
        release_requests();
    }
}

static void note_run_state(void *opaque, bool running, RunState state)
{
    consnap.paused_for_agent &= !running;
}

void consnap_pause_init(void)
{
    qemu_add_vm_change_state_handler(note_run_state, NULL);
}

/* For the save thread.  Returns false if the epoch was abandoned. */
bool consnap_take_instant(ConsnapInstant *instant)
{
    /* Room for the last state, so that the buffer need not grow in the pause */
    static size_t expected_size = 256 * KiB;
    Pause p = { .instant = instant };
    bool taken;

    *instant = (ConsnapInstant) { .begin = g_new0(ConsnapEpochBegin, 1) };
    p.buffer = qio_channel_buffer_new(expected_size);
    p.file = qemu_file_new_output(QIO_CHANNEL(p.buffer));
    consnap_in_main_loop(pause_in_main_loop, &p);

    taken = consnap_in_phase(CONSNAP_PHASE_SAVE);
    if (taken) {
        size_t skip = p.preamble_size + FILE_HEADER_SIZE;

        instant->begin->id = g_memdup2(&consnap.epoch, sizeof(consnap.epoch));
        instant->preamble = g_byte_array_append(g_byte_array_new(),
                                                p.buffer->data,
                                                p.preamble_size);
        instant->devices = g_byte_array_append(g_byte_array_new(),
                                               p.buffer->data + skip,
                                               p.buffer->usage - skip);
        expected_size = p.buffer->usage + 32 * KiB;
    }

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

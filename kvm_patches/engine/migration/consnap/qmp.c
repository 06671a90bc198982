/*
 * Continuous snapshots: QMP commands
 *
 * SPDX-License-Identifier: GPL-2.0-or-later
 */

#include "qemu/osdep.h"
#include "monitor/monitor.h"
#include "qapi/error.h"
#include "qapi/qapi-commands-consnap.h"
#include "qemu/sockets.h"
#include "compat.h"
#include "engine.h"

#define MIN_STAGING_SIZE    (4 * MiB)
#define MAX_STAGING_SIZE    (1 * TiB)

/* Whether this stream has carried an epoch.  Guarded by the BQL. */
static bool captured;

/* 53 bits, which any JSON parser on the way can hold; never 0 */
static uint64_t random_name(void)
{
    return ((uint64_t)g_random_int() << 21 ^ g_random_int()) | 1;
}

ConsnapInfo *qmp_query_consnap(Error **errp)
{
    static uint64_t instance;
    ConsnapInfo *info = g_new0(ConsnapInfo, 1);

    instance = instance ?: random_name();
    info->instance = instance;
    info->rewind = consnap.rewind_token;
    info->half_rewound = consnap_is_half_rewound();
    info->protocol = CONSNAP_PROTOCOL;
    info->attached = consnap.attached;
    info->tracking = !QTAILQ_EMPTY(&consnap.regions);
    consnap_lock();
    info->staging_used = consnap_staging_used();
    consnap_unlock();
    return info;
}

static bool init_once(Error **errp)
{
    static bool done;

    if (!done) {
        if (event_notifier_init(&consnap.wake, false) < 0) {
            error_setg_errno(errp, errno, "cannot create an eventfd");
            return false;
        }
        consnap_layout_init();
        consnap_pause_init();
        done = true;
    }
    return true;
}

static bool check_attach(int stream_fd, uint64_t staging_size,
                         uint64_t copy_ahead_size, Error **errp)
{
    if (consnap.attached) {
        error_set(errp, ERROR_CLASS_DEVICE_NOT_ACTIVE,
                  "another agent is protecting this VM; stop it first");
        return false;
    }
    if (!fd_is_socket(stream_fd)) {
        error_setg(errp, "'stream' must be a socket");
        return false;
    }
    if (staging_size < MIN_STAGING_SIZE || staging_size > MAX_STAGING_SIZE ||
        copy_ahead_size > staging_size / 2) {
        error_setg(errp, "'staging-size' must be from 4 MiB to 1 TiB, and "
                   "'copy-ahead-size' at most half of it");
        return false;
    }
    return consnap_check_machine(errp) && consnap_check_devices(errp);
}

static bool acquire_resources(int device_fd, uint64_t staging_size,
                              Error **errp)
{
    if (!init_once(errp) || !consnap_staging_init(staging_size, errp)) {
        return false;
    }
    if (consnap_wp_open(device_fd, errp)) {
        /* During a migration, the first epoch makes these checks instead. */
        if (!consnap_check_ready(true, NULL) || consnap_layout_refresh(errp)) {
            return true;
        }
        consnap_layout_forget();
        consnap_wp_close();
    }
    consnap_staging_destroy();
    return false;
}

void qmp_consnap_attach(const char *stream,
                        CONSNAP_OPTIONAL(const char *, userfaultfd_device),
                        uint64_t staging_size, uint64_t copy_ahead_size,
                        bool has_skip, bool skip, Error **errp)
{
    ERRP_GUARD();
    int stream_fd = monitor_get_fd(monitor_cur(), stream, errp);
    int device_fd = -1;
    QemuThread thread;

    if (stream_fd < 0) {
        return;
    }
    if (userfaultfd_device) {
        device_fd = monitor_get_fd(monitor_cur(), userfaultfd_device, errp);
    }

    if (*errp ||
        !check_attach(stream_fd, staging_size, copy_ahead_size, errp) ||
        !acquire_resources(device_fd, staging_size, errp)) {
        close(stream_fd);
    } else {
        captured = false;
        consnap.attached = true;
        consnap.copy_ahead_size = copy_ahead_size;
        consnap_lock();
        consnap.skip_copy_on_write = has_skip && skip;
        consnap.detaching = consnap.detach_wanted = false;
        consnap_unlock();
        consnap_stream_open(stream_fd);
        qemu_thread_create(&thread, "consnap-save", consnap_save_thread, NULL,
                           QEMU_THREAD_DETACHED);
    }

    if (device_fd >= 0) {
        close(device_fd);
    }
}

void qmp_consnap_detach(Error **errp)
{
    if (!consnap.attached) {
        consnap_layout_forget();
        return;
    }

    /* The save thread needs the BQL to finish, so it cannot be joined here. */
    consnap_lock();
    consnap.detach_wanted = true;
    consnap_unlock();
    event_notifier_set(&consnap.wake);
}

/* Make dirty_bitmap cover all that differs from @base. */
static void rebase_locked(const ConsnapEpochId *base)
{
    bool known = base && base->series && base->series == consnap.epoch.series;
    bool latest = known && base->number == consnap.epoch.number &&
                  consnap.outcome == CONSNAP_OUTCOME_COMPLETE;
    ConsnapRegion *r;

    known = latest || (known && base->number == consnap.acked_epoch);

    CONSNAP_FOREACH_REGION(r) {
        if (!known) {
            hbitmap_set(r->dirty_bitmap, 0, r->units);
        } else if (!latest) {
            consnap_move_bits(r->unacked, r->dirty_bitmap, 0, r->units);
        }
        hbitmap_reset(r->unacked, 0, r->units);
    }

    if (known) {
        consnap.acked_epoch = base->number;
    } else {
        consnap.epoch.series = random_name();
        consnap.epoch.number = 0;
        consnap.acked_epoch = UINT64_MAX;
    }
}

static bool check_idle_locked(Error **errp)
{
    if (!consnap.attached || consnap.detach_wanted || consnap.detaching) {
        error_setg(errp, "no agent is attached");
        return false;
    }
    if (consnap.task) {
        error_setg(errp, "the previous epoch or load has not ended");
        return false;
    }
    return true;
}

static void start_task_locked(void (*task)(void))
{
    consnap.task = task;
    event_notifier_set(&consnap.wake);
}

void qmp_consnap_capture(CONSNAP_OPTIONAL(ConsnapEpochId *, base),
                         bool has_carry, bool carry,
                         bool has_stay_paused, bool stay_paused, Error **errp)
{
    carry = has_carry && carry;
    if (carry && !captured) {
        error_setg(errp, "this stream has had no epoch to carry on from");
        return;
    }

    consnap_lock();
    if (check_idle_locked(errp)) {
        if (!carry) {
            rebase_locked(base);
        }
        captured = true;
        consnap.epoch.number++;
        consnap.stay_paused = has_stay_paused && stay_paused;
        start_task_locked(consnap_run_epoch);
    }
    consnap_unlock();
}

/* Only the monitor starts tasks, so the answer holds for its command. */
static bool check_idle(Error **errp)
{
    bool idle;

    consnap_lock();
    idle = check_idle_locked(errp);
    consnap_unlock();
    return idle;
}

ConsnapMachine *qmp_consnap_describe(Error **errp)
{
    if (!check_idle(errp) || !consnap_check_ready(true, errp) ||
        !consnap_check_machine(errp) || !consnap_layout_refresh(errp)) {
        return NULL;
    }
    return consnap_layout_describe();
}

void qmp_consnap_reset(uint64_t token, Error **errp)
{
    if (!token) {
        error_setg(errp, "'token' must not be 0");
    } else if (check_idle(errp) && consnap_rewind_reset(errp)) {
        consnap.rewind_token = token;
    }
}

void qmp_consnap_load(const char *stream, bool resume, Error **errp)
{
    int fd = monitor_get_fd(monitor_cur(), stream, errp);

    if (fd < 0) {
        return;
    }

    consnap_lock();
    if (check_idle_locked(errp) &&
        consnap_rewind_prepare_load(fd, resume, errp)) {
        start_task_locked(consnap_run_load);
    } else {
        close(fd);
    }
    consnap_unlock();
}

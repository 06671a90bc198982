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
#include "fill.h"
#include "half-rewound.h"
#include "layout.h"
#include "record.h"
#include "region.h"
#include "rewind.h"
#include "series.h"
#include "session.h"
#include "staging.h"
#include "state.h"
#include "support.h"

#define MIN_STAGING_SIZE    (4 * MiB)
#define MAX_STAGING_SIZE    (1 * TiB)

/* The most pages that the pause takes on, at a microsecond or two for each */
#define MAX_REMAINDER       4096

#define DEFAULT_LINGER_MS   (10 * 60 * 1000)

/* Guarded by the BQL */
static uint64_t rewind_token;

ConsnapInfo *qmp_query_consnap(Error **errp)
{
    static uint64_t instance;
    ConsnapInfo *info = g_new0(ConsnapInfo, 1);

    instance = instance ?: consnap_random_name();
    info->instance = instance;
    info->rewind = rewind_token;
    info->half_rewound = consnap_is_half_rewound();
    info->fill = consnap_fill_name();
    info->fill_state = consnap_fill_state();
    info->protocol = CONSNAP_PROTOCOL;
    info->latest_protocol = CONSNAP_LATEST_PROTOCOL;
    info->attached = consnap_session_is_open();
    info->tracking = consnap_region_next(NULL);
    consnap_lock();
    info->staging_used = consnap_staging_used();
    consnap_unlock();
    return info;
}

static bool check_attach(int stream_fd, const ConsnapOptions *options,
                         Error **errp)
{
    if (consnap_session_is_open()) {
        error_set(errp, ERROR_CLASS_DEVICE_NOT_ACTIVE,
                  "another agent is protecting this VM; stop it first");
        return false;
    }
    if (!fd_is_socket(stream_fd)) {
        error_setg(errp, "'stream' must be a socket");
        return false;
    }
    if (options->staging_size < MIN_STAGING_SIZE ||
        options->staging_size > MAX_STAGING_SIZE ||
        options->copy_ahead_size > options->staging_size / 2) {
        error_setg(errp, "'staging-size' must be from 4 MiB to 1 TiB, and "
                   "'copy-ahead-size' at most half of it");
        return false;
    }
    return consnap_check_machine(errp) && consnap_check_devices(errp);
}

void qmp_consnap_attach(const char *stream,
                        CONSNAP_OPTIONAL(const char *, userfaultfd_device),
                        uint64_t staging_size, uint64_t copy_ahead_size,
                        bool has_linger, uint32_t linger_ms,
                        bool has_unshared, strList *unshared,
                        bool has_allow_encrypted, bool allow_encrypted,
                        bool has_skip, bool skip,
                        bool has_remainder, uint32_t remainder, Error **errp)
{
    ERRP_GUARD();
    int stream_fd = monitor_get_fd(monitor_cur(), stream, errp);
    ConsnapOptions options = {
        .userfaultfd_device = -1,
        .staging_size = staging_size,
        .copy_ahead_size = copy_ahead_size,
        .max_remainder = has_remainder ? remainder : MAX_REMAINDER,
        .linger_ms = has_linger ? linger_ms : DEFAULT_LINGER_MS,
        .unshared = unshared,
        .allow_encrypted = has_allow_encrypted && allow_encrypted,
        .skip_copy_on_write = has_skip && skip,
    };

    if (stream_fd < 0) {
        return;
    }
    if (userfaultfd_device) {
        options.userfaultfd_device =
            monitor_get_fd(monitor_cur(), userfaultfd_device, errp);
    }

    if (*errp || !check_attach(stream_fd, &options, errp) ||
        !consnap_session_open(stream_fd, &options, errp)) {
        close(stream_fd);
    }

    if (options.userfaultfd_device >= 0) {
        close(options.userfaultfd_device);
    }
}

void qmp_consnap_detach(bool has_linger, uint32_t linger_ms, Error **errp)
{
    consnap_session_detach(has_linger ? linger_ms : 0);
}

void qmp_consnap_capture(CONSNAP_OPTIONAL(ConsnapEpochId *, base),
                         bool has_carry, bool carry,
                         bool has_stay_paused, bool stay_paused, Error **errp)
{
    carry = has_carry && carry;
    stay_paused = has_stay_paused && stay_paused;
    if (carry && !consnap_session_has_captured()) {
        error_setg(errp, "this stream has had no epoch to carry on from");
    } else if (consnap_session_check_idle(errp)) {
        consnap_session_capture(base, (carry ? REQUEST_CARRY : 0) |
                                      (stay_paused ? REQUEST_STAY_PAUSED : 0));
    }
}

ConsnapMachine *qmp_consnap_describe(Error **errp)
{
    if (!consnap_session_check_idle(errp) || !consnap_check_ready(true, errp) ||
        !consnap_check_machine(errp) || !consnap_layout_refresh(errp)) {
        return NULL;
    }
    return consnap_layout_describe();
}

void qmp_consnap_reset(uint64_t token, Error **errp)
{
    if (!token) {
        error_setg(errp, "'token' must not be 0");
    } else if (consnap_session_check_idle(errp) && consnap_rewind_reset(errp)) {
        rewind_token = token;
    }
}

ConsnapMachine *qmp_consnap_fill(const char *listener, uint64_t name,
                                 Error **errp)
{
    int fd = monitor_get_fd(monitor_cur(), listener, errp);

    if (fd < 0) {
        return NULL;
    }

    if (!name) {
        error_setg(errp, "'name' must not be 0");
    } else if (consnap_session_check_idle(errp) &&
               consnap_fill_arm(fd, name, errp)) {
        return consnap_layout_describe_followers();
    }
    close(fd);
    return NULL;
}

void qmp_consnap_fill_cancel(Error **errp)
{
    if (consnap_session_check_idle(errp)) {
        consnap_fill_disarm();
    }
}

void qmp_consnap_load(const char *stream, bool resume, bool has_fill, bool fill,
                      Error **errp)
{
    int fd = monitor_get_fd(monitor_cur(), stream, errp);

    if (fd < 0) {
        return;
    }

    if (consnap_session_check_idle(errp) &&
        consnap_rewind_prepare_load(fd, has_fill && fill, errp)) {
        consnap_session_start(consnap_run_load, resume);
    } else {
        close(fd);
    }
}

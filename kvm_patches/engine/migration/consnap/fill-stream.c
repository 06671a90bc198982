/*
 * Continuous snapshots: the fill thread, and its connection to an agent
 *
 * The main loop may itself be waiting for a page.  So this thread never waits
 * for it, and takes a new agent's connection without the monitor.
 *
 * SPDX-License-Identifier: GPL-2.0-or-later
 */

#include "qemu/osdep.h"
#include <poll.h>
#include "qapi/error.h"
#include "qemu/bswap.h"
#include "qemu/lockable.h"
#include "qemu/sockets.h"
#include "qemu/timer.h"
#include "compat.h"
#include "fill-stream.h"
#include "gap.h"
#include "trace.h"

#define PROGRESS_MS     100
/* Whom the kernel names for a user that this namespace does not know */
#define OVERFLOW_UID    65534

/* Guarded by the gaps' lock */
static struct {
    bool must_quit;
    FillOutcome outcome;
    char *reason;               /* NULL until the fill has ended */
} told;

/* Guarded by the BQL */
static QemuThread thread;
static bool has_thread;

/* For the fill thread alone, while there is one */
static struct {
    int listener;
    uid_t owner;
    QEMUBHFunc *full;
    bool is_full, has_stopped_guest;
} server;

static struct {
    int fd;                     /* or -1 */
    bool is_greeted, has_end;
    GByteArray *out;
    uint64_t reported_done;
    int64_t reported_at;

    RecordHeader header;
    uint8_t *payload;
    size_t received;            /* of the two together */
} peer = { .fd = -1 };

static void hang_up(void)
{
    if (peer.fd >= 0) {
        close(peer.fd);
        g_byte_array_unref(peer.out);
        g_free(peer.payload);
    }
    memset(&peer, 0, sizeof(peer));
    peer.fd = -1;
}

/* Of a listening socket, that is whoever had it listen. */
static uid_t user_of(int fd)
{
    struct ucred credentials;
    socklen_t size = sizeof(credentials);

    return getsockopt(fd, SOL_SOCKET, SO_PEERCRED, &credentials, &size) ?
           OVERFLOW_UID : credentials.uid;
}

/* The latest agent wins, and tries again what has broken. */
static void accept_peer(void)
{
    int fd = qemu_accept(server.listener, NULL, NULL);

    if (fd < 0) {
        return;
    }
    if (user_of(fd) != server.owner && user_of(fd) != 0) {
        close(fd);
        return;
    }
    trace_consnap_fill_accept();
    hang_up();
    peer.fd = fd;
    peer.out = g_byte_array_new();
    peer.payload = g_malloc(CONSNAP_MAX_LOAD_RECORD);
}

static void put_record(uint32_t type, uint32_t gap, uint32_t count,
                       const void *payload, size_t length)
{
    RecordHeader header = {
        .type = cpu_to_le32(type),
        .region = cpu_to_le32(gap),
        .count = cpu_to_le32(count),
        .length = cpu_to_le32(length),
    };

    g_byte_array_append(peer.out, (uint8_t *)&header, sizeof(header));
    g_byte_array_append(peer.out, payload, length);
}

static void put_runs(uint32_t type, uint32_t gap, const ConsnapSet *set)
{
    uint64_t runs[CONSNAP_BATCH_PAGES][2];
    int64_t first = 0, length;
    uint32_t count = 0;

    for (; consnap_set_next_run(set, first, INT64_MAX, INT64_MAX,
                                &first, &length); first += length) {
        if (count == ARRAY_SIZE(runs)) {
            put_record(type, gap, count, runs, sizeof(runs));
            count = 0;
        }
        runs[count][0] = cpu_to_le64(first);
        runs[count++][1] = cpu_to_le64(length);
    }
    if (count) {
        put_record(type, gap, count, runs, count * sizeof(runs[0]));
    }
}

static void put_progress_locked(void)
{
    uint64_t numbers[] = {
        0, cpu_to_le64(consnap_gaps.clusters_taken),
        cpu_to_le64(consnap_gaps.clusters_done),
    };

    for (int i = 0; i < consnap_gaps.list->len; i++) {
        ConsnapGap *gap = consnap_gaps.list->pdata[i];

        numbers[0] += consnap_set_count(gap->absent) * gap->unit_size;
    }
    cpu_to_le64s(&numbers[0]);
    put_record(RECORD_PROGRESS, 0, 0, numbers, sizeof(numbers));
    peer.reported_done = consnap_gaps.clusters_done;
    peer.reported_at = get_clock();
}

static void greet_locked(void)
{
    for (int i = 0; i < consnap_gaps.list->len; i++) {
        ConsnapGap *gap = consnap_gaps.list->pdata[i];

        put_record(RECORD_GAP, i, gap->kind, gap->name, strlen(gap->name));
        put_runs(RECORD_ABSENT, i, gap->absent);
        put_runs(RECORD_WANT, i, gap->wanted);
        consnap_set_remove(gap->unasked, 0, gap->units);
        if (!consnap_gaps.is_trial) {
            consnap_set_remove(gap->broken, 0, gap->units);
        }
    }
    /* A trial may have passed zeroes off for what was broken. */
    if (!consnap_gaps.is_trial) {
        g_clear_pointer(&consnap_gaps.failure, g_free);
    }
    put_progress_locked();
    peer.is_greeted = true;
}

static bool is_stuck_locked(void)
{
    for (int i = 0; i < consnap_gaps.list->len; i++) {
        ConsnapGap *gap = consnap_gaps.list->pdata[i];

        if (consnap_set_count(gap->absent) > consnap_set_count(gap->broken)) {
            return false;
        }
    }
    return consnap_gaps.failure && !consnap_gaps.is_trial;
}

static void put_end(FillOutcome outcome, const char *reason)
{
    put_record(RECORD_END, 0, outcome, reason, strlen(reason));
    peer.has_end = true;
}

static void put_news_locked(void)
{
    if (peer.fd < 0 || peer.has_end) {
        return;
    }
    if (told.reason) {
        put_end(told.outcome, told.reason);
        return;
    }
    if (!consnap_gaps.is_served) {
        return;
    }

    if (!peer.is_greeted) {
        greet_locked();
    }
    for (int i = 0; i < consnap_gaps.list->len; i++) {
        ConsnapGap *gap = consnap_gaps.list->pdata[i];

        put_runs(RECORD_WANT, i, gap->unasked);
        consnap_set_remove(gap->unasked, 0, gap->units);
    }
    if (is_stuck_locked()) {
        put_end(FILL_STUCK, consnap_gaps.failure);
    } else if (!peer.out->len &&
               (peer.reported_done != consnap_gaps.clusters_done ||
                get_clock() - peer.reported_at >= PROGRESS_MS * SCALE_MS)) {
        put_progress_locked();
    }
}

/* Stopping a vCPU that waits for ever would hang the monitor too. */
static bool is_anyone_stuck_locked(void)
{
    for (int i = 0; i < consnap_gaps.list->len; i++) {
        ConsnapGap *gap = consnap_gaps.list->pdata[i];
        int64_t page = 0;

        while (gap->kind == CONSNAP_REGION_KIND_RAM &&
               (page = consnap_set_next(gap->wanted, page, INT64_MAX)) >= 0) {
            if (consnap_set_has(gap->broken, page++)) {
                return true;
            }
        }
    }
    return false;
}

/* Returns false if the thread is to end. */
static bool attend(void)
{
    bool must_stop_guest;

    qemu_mutex_lock(&consnap_gaps.lock);
    if (told.must_quit) {
        qemu_mutex_unlock(&consnap_gaps.lock);
        return false;
    }
    put_news_locked();
    if (!server.is_full && consnap_gaps_are_full_locked()) {
        server.is_full = true;
        aio_bh_schedule_oneshot(iohandler_get_aio_context(), server.full, NULL);
    }
    server.has_stopped_guest &= !!consnap_gaps.failure;
    must_stop_guest = consnap_gaps.failure && !consnap_gaps.is_trial &&
                      !server.has_stopped_guest && !is_anyone_stuck_locked();
    qemu_mutex_unlock(&consnap_gaps.lock);

    if (must_stop_guest) {
        server.has_stopped_guest = true;
        qemu_system_vmstop_request_prepare();
        qemu_system_vmstop_request(RUN_STATE_PAUSED);
    }
    return true;
}

static bool apply_run_locked(ConsnapGap *gap, uint64_t first, uint64_t count,
                             const uint8_t *data)
{
    if (first >= gap->units || count > gap->units - first) {
        return false;
    }
    if (peer.header.type == RECORD_BROKEN) {
        consnap_gap_break_locked(gap, first, count, "the point is damaged");
    } else {
        gap->ops->fill_locked(gap, first, count, data);
    }
    return true;
}

static bool apply_locked(ConsnapGap *gap)
{
    const uint64_t *numbers = (const uint64_t *)peer.payload;
    uint64_t count = peer.header.count, length = peer.header.length;
    bool is_sound;

    if (peer.header.type == RECORD_DATA) {
        const uint8_t *data = (const uint8_t *)(numbers + count);

        is_sound = length == count * (sizeof(uint64_t) + gap->unit_size);
        for (uint32_t i = 0, run; is_sound && i < count; i += run) {
            run = consnap_record_run(numbers + i, count - i);
            is_sound = apply_run_locked(gap, le64_to_cpu(numbers[i]), run,
                                        data + (size_t)i * gap->unit_size);
        }
        return is_sound;
    }

    is_sound = (peer.header.type == RECORD_ZERO ||
                peer.header.type == RECORD_BROKEN) &&
               length == count * 2 * sizeof(uint64_t);
    for (; is_sound && count; count--, numbers += 2) {
        is_sound = apply_run_locked(gap, le64_to_cpu(numbers[0]),
                                    le64_to_cpu(numbers[1]), NULL);
    }
    return is_sound;
}

static bool apply_record(void)
{
    QEMU_LOCK_GUARD(&consnap_gaps.lock);
    if (peer.header.type == RECORD_END) {
        told.must_quit |= !!told.reason;
        return true;
    }
    /* What was under way as the fill ended is of no more use. */
    return !consnap_gaps.is_served ||
           (peer.header.region < consnap_gaps.list->len &&
            apply_locked(consnap_gaps.list->pdata[peer.header.region]));
}

/* At most one record.  Returns false if the agent has gone, or is unsound. */
static bool receive(void)
{
    size_t head = sizeof(peer.header);

    while (peer.received < head || peer.received < head + peer.header.length) {
        ssize_t n = peer.received < head ?
            recv(peer.fd, (uint8_t *)&peer.header + peer.received,
                 head - peer.received, MSG_DONTWAIT) :
            recv(peer.fd, peer.payload + peer.received - head,
                 head + peer.header.length - peer.received, MSG_DONTWAIT);

        if (n <= 0) {
            return n < 0 && (errno == EAGAIN || errno == EINTR);
        }
        peer.received += n;
        if (peer.received == head) {
            consnap_record_to_cpu(&peer.header);
            if (peer.header.length > CONSNAP_MAX_LOAD_RECORD) {
                return false;
            }
        }
    }
    peer.received = 0;
    return apply_record();
}

static void send_some(void)
{
    ssize_t n = send(peer.fd, peer.out->data, peer.out->len,
                     MSG_DONTWAIT | MSG_NOSIGNAL);

    if (n > 0) {
        g_byte_array_remove_range(peer.out, 0, n);
    }
}

static void *fill_thread(void *opaque)
{
    while (attend()) {
        struct pollfd fds[] = {
            { event_notifier_get_fd(&consnap_gaps.wake), POLLIN },
            { server.listener, POLLIN },
            { peer.fd, POLLIN },
        };

        if (peer.fd >= 0 && peer.out->len) {
            send_some();
            fds[2].events |= peer.out->len ? POLLOUT : 0;
        }
        if (poll(fds, ARRAY_SIZE(fds), peer.fd < 0 ? -1 : PROGRESS_MS) <= 0) {
            continue;
        }
        if (fds[0].revents) {
            event_notifier_test_and_clear(&consnap_gaps.wake);
        }
        if (fds[2].revents & ~POLLOUT && !receive()) {
            hang_up();
        }
        if (fds[1].revents) {
            accept_peer();
        }
    }
    hang_up();
    close(server.listener);
    return NULL;
}

bool consnap_fill_stream_open(int listener, QEMUBHFunc *full, Error **errp)
{
    if (!fd_is_socket(listener) || user_of(listener) == OVERFLOW_UID) {
        error_setg(errp, "'listener' must be a listening Unix socket, of a "
                   "user that QEMU can tell from others");
        return false;
    }
    if (!consnap_gaps.wake.initialized &&
        event_notifier_init(&consnap_gaps.wake, false) < 0) {
        error_setg_errno(errp, errno, "cannot create an eventfd");
        return false;
    }

    if (has_thread) {
        WITH_QEMU_LOCK_GUARD(&consnap_gaps.lock) {
            told.must_quit = true;
        }
        event_notifier_set(&consnap_gaps.wake);
        qemu_thread_join(&thread);
    }
    told.must_quit = false;
    g_clear_pointer(&told.reason, g_free);

    qemu_socket_set_nonblock(listener);
    memset(&server, 0, sizeof(server));
    server.listener = listener;
    server.owner = user_of(listener);
    server.full = full;
    qemu_thread_create(&thread, "consnap-fill", fill_thread, NULL,
                       QEMU_THREAD_JOINABLE);
    has_thread = true;
    return true;
}

void consnap_fill_stream_end(FillOutcome outcome, const char *reason)
{
    QEMU_LOCK_GUARD(&consnap_gaps.lock);
    told.outcome = outcome;
    told.reason = g_strdup(reason);
    event_notifier_set(&consnap_gaps.wake);
}

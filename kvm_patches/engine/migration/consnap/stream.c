/*
 * Continuous snapshots: the stream to the agent
 *
 * SPDX-License-Identifier: GPL-2.0-or-later
 */

#include "qemu/osdep.h"
#include "qapi/error.h"
#include "qapi/qapi-visit-consnap.h"
#include "qapi/qobject-output-visitor.h"
#include "qemu/bswap.h"
#include "qemu/timer.h"
#include "compat.h"
#include "record.h"
#include "series.h"
#include "staging.h"
#include "state.h"
#include "stream.h"

#define MAX_SUSPEND_NS  (3600 * NANOSECONDS_PER_SECOND)

/* Only the save thread uses this. */
static struct {
    int fd;
    bool alive;
    bool hung_up;               /* atomic, for other threads set it */
    int64_t suspended_until;
    uint64_t request[3];
    size_t request_fill;
    uint64_t wanted_flags;      /* of an epoch that is asked for, or 0 */
    ConsnapEpochId wanted_base;
} stream;

void consnap_stream_open(int fd)
{
    memset(&stream, 0, sizeof(stream));
    stream.fd = fd;
    stream.alive = true;
}

void consnap_stream_close(void)
{
    close(stream.fd);
}

void consnap_stream_hang_up(void)
{
    qatomic_set(&stream.hung_up, true);
    consnap_wake();
}

bool consnap_stream_is_alive(void)
{
    stream.alive &= !qatomic_read(&stream.hung_up);
    if (!stream.alive) {
        consnap_lock();
        consnap_abandon_locked(CONSNAP_OUTCOME_FAILED, "the agent is gone");
        consnap_unlock();
    }
    return stream.alive;
}

static size_t request_size(void)
{
    return stream.request_fill >= sizeof(uint64_t) &&
           le64_to_cpu(stream.request[0]) & REQUEST_EPOCH ?
           sizeof(stream.request) : sizeof(uint64_t);
}

static void note_request(void)
{
    uint64_t first = le64_to_cpu(stream.request[0]);

    if (first & REQUEST_EPOCH) {
        stream.wanted_flags = first;
        stream.wanted_base.series = le64_to_cpu(stream.request[1]);
        stream.wanted_base.number = le64_to_cpu(stream.request[2]);
    } else {
        stream.suspended_until = get_clock() + MIN(first, MAX_SUSPEND_NS);
    }
    stream.request_fill = 0;
}

static void read_requests(void)
{
    while (stream.alive) {
        ssize_t n = recv(stream.fd,
                         (uint8_t *)stream.request + stream.request_fill,
                         request_size() - stream.request_fill, MSG_DONTWAIT);

        if (n <= 0) {
            stream.alive = n < 0 && (errno == EAGAIN || errno == EINTR);
            return;
        }
        stream.request_fill += n;
        if (stream.request_fill == request_size()) {
            note_request();
        }
    }
}

uint64_t consnap_stream_take_request(ConsnapEpochId *base)
{
    uint64_t flags = stream.wanted_flags;

    *base = stream.wanted_base;
    stream.wanted_flags = 0;
    return flags;
}

int64_t consnap_stream_suspended_ns(void)
{
    read_requests();
    return MAX(stream.suspended_until - get_clock(), 0);
}

static void wait_for(int events, int64_t timeout_ns)
{
    EventNotifier *wake = consnap_wake_notifier();
    GPollFD fds[] = {
        { .fd = stream.fd, .events = G_IO_IN | events },
        { .fd = event_notifier_get_fd(wake), .events = G_IO_IN },
    };

    qemu_poll_ns(fds, ARRAY_SIZE(fds), timeout_ns);
    if (fds[1].revents) {
        event_notifier_test_and_clear(wake);
    }
    if (fds[0].revents & ~G_IO_OUT) {
        read_requests();
    }
}

/* Until the agent speaks or goes, the thread is woken, or the time is up. */
void consnap_stream_wait(int64_t timeout_ns)
{
    wait_for(0, timeout_ns);
}

/* The first element of @qiov is kept free for the header. */
static void send_record(uint32_t type, uint32_t region, uint32_t count,
                        QEMUIOVector *qiov)
{
    RecordHeader header = {
        .type = cpu_to_le32(type),
        .region = cpu_to_le32(region),
        .count = cpu_to_le32(count),
        .length = cpu_to_le32(iov_size(qiov->iov, qiov->niov)),
    };
    struct iovec *iov = qiov->iov;
    unsigned left = qiov->niov;

    iov[0] = (struct iovec) { &header, sizeof(header) };
    while (left && consnap_stream_is_alive()) {
        struct msghdr msg = { .msg_iov = iov, .msg_iovlen = left };
        ssize_t n = sendmsg(stream.fd, &msg, MSG_DONTWAIT | MSG_NOSIGNAL);

        if (n >= 0) {
            iov_discard_front(&iov, &left, n);
        } else if (errno == EAGAIN) {
            /* A frozen agent must not keep the guest's pages protected. */
            consnap_regions_release_if_abandoned();
            wait_for(G_IO_OUT, -1);
        } else if (errno != EINTR) {
            stream.alive = false;
        }
    }
}

static void send_bytes(uint32_t type, uint32_t region, uint32_t count,
                       void *data, size_t length)
{
    struct iovec iov[] = { { NULL, 0 }, { data, length } };
    QEMUIOVector qiov;

    qemu_iovec_init_external(&qiov, iov, length ? 2 : 1);
    send_record(type, region, count, &qiov);
}

/* Frees @v, which has visited one object with @obj as its result. */
static void send_visited(uint32_t type, Visitor *v, QObject **obj)
{
    g_autoptr(GString) json = NULL;

    visit_complete(v, obj);
    visit_free(v);
    json = qobject_to_json(*obj);
    qobject_unref(*obj);
    send_bytes(type, 0, 0, json->str, json->len);
}

void consnap_stream_send_instant(ConsnapEpochBegin *begin, GByteArray *preamble,
                                 GByteArray *devices)
{
    QObject *obj;
    Visitor *v = qobject_output_visitor_new(&obj);

    visit_type_ConsnapEpochBegin(v, NULL, &begin, &error_abort);
    send_visited(RECORD_BEGIN, v, &obj);
    send_bytes(RECORD_PREAMBLE, 0, 0, preamble->data, preamble->len);
    send_bytes(RECORD_DEVICES, 0, 0, devices->data, devices->len);
}

void consnap_stream_send_end(ConsnapEpochEnd *end)
{
    QObject *obj;
    Visitor *v = qobject_output_visitor_new(&obj);

    visit_type_ConsnapEpochEnd(v, NULL, &end, &error_abort);
    send_visited(RECORD_END, v, &obj);
}

int consnap_stream_record_pages_locked(void)
{
    return consnap_series_asks_locked(REQUEST_LONG_RECORDS) ?
           CONSNAP_LONG_PAGES : CONSNAP_BATCH_PAGES;
}

/* Both senders drop the lock while they send. */
static void send_zeroes_locked(ConsnapRegion *r, uint32_t index)
{
    ConsnapSet *queue = r->queue[CONSNAP_QUEUE_ZERO];
    uint64_t runs[CONSNAP_BATCH_PAGES][2];
    int64_t first = 0, length;
    uint32_t count = 0;

    while (count < ARRAY_SIZE(runs) &&
           consnap_set_next_run(queue, first, r->units, INT64_MAX,
                                &first, &length)) {
        consnap_move_bits(queue, r->unacked, first, length);
        runs[count][0] = cpu_to_le64(first);
        runs[count++][1] = cpu_to_le64(length);
    }

    consnap_unlock();
    send_bytes(RECORD_ZERO, index, count, runs, count * sizeof(runs[0]));
    consnap_lock();
}

static void send_data_locked(ConsnapRegion *r, uint32_t index,
                             ConsnapSet *queue)
{
    bool in_parts = r->ops->parts_locked &&
                    consnap_series_asks_locked(REQUEST_PARTS);
    int most_pages = consnap_stream_record_pages_locked() -
                     r->unit_size / CONSNAP_PAGE_SIZE;
    uint64_t heads[CONSNAP_LONG_PAGES];
    uint32_t chains[CONSNAP_LONG_PAGES];
    uint32_t count = 0;
    int64_t unit = 0;
    QEMUIOVector qiov;

    /* The header and the heads come first, then an element for each page. */
    qemu_iovec_init(&qiov, 2 + CONSNAP_BATCH_PAGES);
    qemu_iovec_add(&qiov, NULL, 0);
    qemu_iovec_add(&qiov, heads, 0);

    while (qiov.niov - 2 <= most_pages &&
           (unit = consnap_set_next(queue, unit, INT64_MAX)) >= 0) {
        consnap_set_remove(queue, unit, 1);
        consnap_set_add(r->unacked, unit, 1);
        heads[count] = cpu_to_le64(in_parts ? unit << CONSNAP_CLUSTER_BLOCKS |
                                              r->ops->parts_locked(r, unit)
                                            : unit);
        chains[count] = r->staged[unit];
        r->staged[unit] = 0;
        consnap_staging_add_iov(chains[count++], &qiov);
    }
    qiov.iov[1].iov_len = count * sizeof(heads[0]);

    consnap_unlock();
    send_record(in_parts ? RECORD_PARTS : RECORD_DATA, index, count, &qiov);
    consnap_lock();

    while (count) {
        consnap_staging_free(chains[--count]);
    }
    qemu_iovec_destroy(&qiov);
}

/* Send one record from @queue.  Returns false if there was nothing to send. */
bool consnap_stream_send_queued(ConsnapQueue queue)
{
    uint32_t index = 0;
    ConsnapRegion *r;

    consnap_lock();
    CONSNAP_FOREACH_REGION(r) {
        if (!consnap_set_is_empty(r->queue[queue])) {
            if (queue == CONSNAP_QUEUE_ZERO) {
                send_zeroes_locked(r, index);
            } else {
                send_data_locked(r, index, r->queue[queue]);
            }
            break;
        }
        index++;
    }
    consnap_unlock();
    return r != NULL;
}

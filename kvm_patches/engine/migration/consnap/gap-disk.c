/*
 * Continuous snapshots: clusters that follow the guest, ahead of its requests
 *
 * The fill thread only queues what arrives, for the disk's own thread may be
 * waiting for a page.  A request writes what it needs by itself, so a drain
 * still ends.  The rest is written in the background, outside any drain.
 *
 * SPDX-License-Identifier: GPL-2.0-or-later
 */

#include "qemu/osdep.h"
#include "block/block-watcher.h"
#include "hw/block/flash.h"
#include "qapi/error.h"
#include "qemu/lockable.h"
#include "qemu/memalign.h"
#include "qemu/timer.h"
#include "compat.h"
#include "gap-disk.h"
#include "record.h"
#include "settle.h"

#define MAX_WRITE_CLUSTERS  (256 * MiB / CONSNAP_CLUSTER_SIZE)
#define DRAINED_RETRY_MS    5

typedef struct Arrival {
    uint64_t first, count;
    uint8_t *data;              /* or NULL for zeroes */
    QTAILQ_ENTRY(Arrival) next;
} Arrival;

typedef struct DiskGap {
    ConsnapGap gap;

    /* Guarded by the BQL */
    BlockDriverState *blocked;
    Error *blocker;
    Notifier removed;
    QEMUBH *start;
    QEMUTimer *retry;

    /* Guarded by the gaps' lock */
    QTAILQ_HEAD(, Arrival) arrivals;
    ConsnapSet *writing;
    CoQueue changed;
    bool has_writer, is_flushed;
} DiskGap;

static DiskGap *disk_gap(ConsnapGap *gap)
{
    return container_of(gap, DiskGap, gap);
}

/* QEMU reads a flash chip's file only at its start, and writes all of it. */
bool consnap_disk_can_follow(BlockBackend *blk)
{
    return blk_is_writable(blk) && !consnap_compat_has_block_job(blk) &&
           !object_dynamic_cast(OBJECT(blk_get_attached_dev(blk)),
                                TYPE_PFLASH_CFI01);
}

/* In the fill thread or a coroutine, where none of them is entered at once */
static void wake_requests_locked(DiskGap *disk)
{
    qemu_co_enter_all_impl(&disk->changed, NULL);
}

static void retire_locked(DiskGap *disk, Arrival *arrival)
{
    consnap_gaps.clusters_done += arrival->count;
    disk->gap.busy--;
    qemu_vfree(arrival->data);
    g_free(arrival);
    event_notifier_set(&consnap_gaps.wake);
}

static int coroutine_fn co_write_run(BlockBackend *blk, int64_t offset,
                                     int64_t bytes, uint8_t *data)
{
    int64_t hole = 0, length;

    /* An image tells of one hole in parts, and zeroing it would take room. */
    while (!data && hole < bytes &&
           consnap_compat_co_is_hole(blk, offset + hole, bytes - hole,
                                     &length) && length) {
        hole += length;
    }
    return hole == bytes ? 0 : blk_co_watcher_pwrite(blk, offset, bytes, data);
}

static void fail_locked(ConsnapGap *gap, uint64_t first, uint64_t count,
                        int error)
{
    g_autofree char *reason = g_strdup_printf("cannot write to disk '%s': %s",
                                              gap->name, strerror(error));

    consnap_gap_break_locked(gap, first, count, reason);
}

/* Drops the lock while it writes.  The caller counts as in flight. */
static void coroutine_fn co_write_locked(DiskGap *disk, BlockBackend *blk,
                                         Arrival *arrival)
{
    ConsnapGap *gap = &disk->gap;
    int64_t first = arrival->first, count;

    QTAILQ_REMOVE(&disk->arrivals, arrival, next);
    for (; consnap_set_next_run(gap->absent, first,
                                arrival->first + arrival->count,
                                MAX_WRITE_CLUSTERS, &first, &count);
         first += count) {
        int64_t taken = consnap_set_next(disk->writing, first, count);
        int64_t offset = first * gap->unit_size;
        int ret;

        /* A second write could land after the guest's own. */
        count = taken < 0 ? count : MAX(taken - first, 1);
        if (taken == first) {
            continue;
        }
        consnap_set_add(disk->writing, first, count);
        qemu_mutex_unlock(&consnap_gaps.lock);
        ret = co_write_run(blk, offset,
                           MIN(count * gap->unit_size, gap->size - offset),
                           !arrival->data ? NULL : arrival->data +
                           (first - arrival->first) * gap->unit_size);
        qemu_mutex_lock(&consnap_gaps.lock);
        consnap_set_remove(disk->writing, first, count);

        if (ret < 0) {
            fail_locked(gap, first, count, -ret);
        } else {
            consnap_gap_settle_locked(gap, first, count);
            wake_requests_locked(disk);
        }
    }
    retire_locked(disk, arrival);
}

static bool needs_flush_locked(DiskGap *disk)
{
    return !disk->is_flushed && consnap_set_is_empty(disk->gap.absent);
}

static bool has_work_locked(DiskGap *disk)
{
    return !QTAILQ_EMPTY(&disk->arrivals) || needs_flush_locked(disk);
}

/* One piece of work at a time, so that the disk can come to rest for a point */
static void coroutine_fn co_work(void *opaque)
{
    DiskGap *disk = opaque;
    BlockBackend *blk;
    int ret;

    qemu_mutex_lock(&consnap_gaps.lock);
    blk = disk->gap.owner;
    if (!QTAILQ_EMPTY(&disk->arrivals)) {
        co_write_locked(disk, blk, QTAILQ_FIRST(&disk->arrivals));
    } else if (needs_flush_locked(disk)) {
        qemu_mutex_unlock(&consnap_gaps.lock);
        ret = blk_co_watcher_flush(blk);
        qemu_mutex_lock(&consnap_gaps.lock);
        if (ret < 0 && !consnap_gaps.spoiled) {
            consnap_gaps.spoiled = g_strdup_printf(
                "cannot flush disk '%s': %s", disk->gap.name, strerror(-ret));
        }
        disk->is_flushed = true;
        disk->gap.busy--;
        event_notifier_set(&consnap_gaps.wake);
    }
    disk->has_writer = false;
    if (has_work_locked(disk)) {
        qemu_bh_schedule(disk->start);
    }
    qemu_mutex_unlock(&consnap_gaps.lock);
    blk_dec_in_flight(blk);
}

static void start_work(void *opaque)
{
    DiskGap *disk = opaque;
    BlockBackend *blk = disk->gap.owner;

    if (consnap_compat_is_drained(blk) || consnap_settle_is_held(blk)) {
        timer_mod(disk->retry,
                  qemu_clock_get_ms(QEMU_CLOCK_REALTIME) + DRAINED_RETRY_MS);
        return;
    }
    WITH_QEMU_LOCK_GUARD(&consnap_gaps.lock) {
        if (disk->has_writer || !has_work_locked(disk)) {
            return;
        }
        disk->has_writer = true;
    }
    blk_inc_in_flight(blk);
    aio_co_enter(blk_get_aio_context(blk),
                 qemu_coroutine_create(co_work, disk));
}

static void disk_fill_locked(ConsnapGap *gap, uint64_t first, uint64_t count,
                             const uint8_t *data)
{
    DiskGap *disk = disk_gap(gap);
    Arrival *arrival;

    consnap_gaps.clusters_taken += count;
    if (consnap_set_next(gap->absent, first, count) < 0) {
        consnap_gaps.clusters_done += count;
        return;
    }

    arrival = g_new0(Arrival, 1);
    arrival->first = first;
    arrival->count = count;
    if (data) {
        arrival->data = qemu_memalign(CONSNAP_PAGE_SIZE,
                                      count * gap->unit_size);
        memcpy(arrival->data, data, count * gap->unit_size);
    }
    QTAILQ_INSERT_TAIL(&disk->arrivals, arrival, next);
    gap->busy++;
    qemu_bh_schedule(disk->start);
    if (consnap_set_next(gap->wanted, first, count) >= 0) {
        wake_requests_locked(disk);
    }
}

static void disk_broken_locked(ConsnapGap *gap, uint64_t first, uint64_t count)
{
    wake_requests_locked(disk_gap(gap));
}

static Arrival *find_arrival_locked(DiskGap *disk, uint64_t first, uint64_t end)
{
    Arrival *arrival;

    QTAILQ_FOREACH(arrival, &disk->arrivals, next) {
        uint64_t start = MAX(first, arrival->first);
        uint64_t stop = MIN(end, arrival->first + arrival->count);

        if (start < stop &&
            consnap_set_next(disk->gap.absent, start, stop - start) >= 0) {
            break;
        }
    }
    return arrival;
}

int coroutine_fn consnap_disk_gap_co_wait(BlockBackend *blk, int64_t offset,
                                          int64_t bytes)
{
    uint64_t first = offset / CONSNAP_CLUSTER_SIZE;
    uint64_t end = DIV_ROUND_UP(offset + bytes, CONSNAP_CLUSTER_SIZE);
    ConsnapGap *gap;

    if (!qatomic_read(&consnap_gaps.is_open)) {
        return 0;
    }

    QEMU_LOCK_GUARD(&consnap_gaps.lock);
    while ((gap = consnap_gap_find_locked(blk)) &&
           consnap_set_next(gap->absent, first, end - first) >= 0) {
        DiskGap *disk = disk_gap(gap);
        Arrival *arrival = find_arrival_locked(disk, first, end);

        if (consnap_set_next(gap->broken, first, end - first) >= 0) {
            return -EIO;
        }
        if (arrival) {
            co_write_locked(disk, blk, arrival);
            qemu_bh_schedule(disk->start);
        } else {
            consnap_gap_want_locked(gap, first, end - first);
            qemu_co_queue_wait(&disk->changed, &consnap_gaps.lock);
        }
    }
    return 0;
}

static void disk_close(ConsnapGap *gap)
{
    DiskGap *disk = disk_gap(gap);
    Arrival *arrival;
    bool is_writing;

    if (!disk->blocked) {
        return;
    }
    WITH_QEMU_LOCK_GUARD(&consnap_gaps.lock) {
        while ((arrival = QTAILQ_FIRST(&disk->arrivals))) {
            QTAILQ_REMOVE(&disk->arrivals, arrival, next);
            retire_locked(disk, arrival);
        }
        consnap_gap_settle_locked(gap, 0, gap->units);
        is_writing = disk->has_writer || !consnap_set_is_empty(disk->writing);
        disk->is_flushed = true;
        qemu_co_enter_all(&disk->changed, &consnap_gaps.lock);
    }
    if (is_writing) {
        consnap_compat_drain(gap->owner);
    }
    WITH_QEMU_LOCK_GUARD(&consnap_gaps.lock) {
        gap->owner = NULL;
        gap->busy = 0;
    }

    qemu_bh_delete(disk->start);
    timer_free(disk->retry);
    consnap_set_free(disk->writing);
    notifier_remove(&disk->removed);
    bdrv_op_unblock_all(disk->blocked, disk->blocker);
    error_free(disk->blocker);
    disk->blocked = NULL;
}

static void medium_removed(Notifier *notifier, void *blk)
{
    DiskGap *disk = container_of(notifier, DiskGap, removed);

    /* Or a request that waits would be let through to the old bytes. */
    blk_drain(blk);
    WITH_QEMU_LOCK_GUARD(&consnap_gaps.lock) {
        if (!consnap_set_is_empty(disk->gap.absent) && !consnap_gaps.spoiled) {
            consnap_gaps.spoiled = g_strdup_printf(
                "disk '%s' was unplugged before it was whole", disk->gap.name);
        }
    }
    disk_close(&disk->gap);
    event_notifier_set(&consnap_gaps.wake);
}

/* A block job would read the image past the watcher. */
static bool disk_open(ConsnapGap *gap, Error **errp)
{
    DiskGap *disk = disk_gap(gap);

    disk->blocked = blk_bs(gap->owner);
    error_setg(&disk->blocker, "ConSnap is still loading the disk");
    bdrv_op_block_all(disk->blocked, disk->blocker);
    disk->removed.notify = medium_removed;
    blk_add_remove_bs_notifier(gap->owner, &disk->removed);

    disk->start = aio_bh_new(iohandler_get_aio_context(), start_work, disk);
    disk->retry = aio_timer_new(iohandler_get_aio_context(),
                                QEMU_CLOCK_REALTIME, SCALE_MS, start_work,
                                disk);
    disk->writing = consnap_set_new(gap->units);
    /* For the flush at the end */
    gap->busy = 1;
    qemu_bh_schedule(disk->start);
    return true;
}

static const ConsnapGapOps disk_gap_ops = {
    .instance_size = sizeof(DiskGap),
    .open = disk_open,
    .close = disk_close,
    .fill_locked = disk_fill_locked,
    .broken_locked = disk_broken_locked,
};

ConsnapGap *consnap_disk_gap_new(ConsnapRegion *r, BlockBackend *blk)
{
    DiskGap *disk = consnap_gap_new(&disk_gap_ops, r, blk);

    QTAILQ_INIT(&disk->arrivals);
    qemu_co_queue_init(&disk->changed);
    return &disk->gap;
}

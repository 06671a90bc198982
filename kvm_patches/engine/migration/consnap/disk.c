/*
 * Continuous snapshots: saving disks, by copy-before-write
 *
 * SPDX-License-Identifier: GPL-2.0-or-later
 */

#include "qemu/osdep.h"
#include "qapi/error.h"
#include "qemu/main-loop.h"
#include "qemu/timer.h"
#include "block/block-watcher.h"
#include "compat.h"
#include "engine.h"

#define BATCH_CLUSTERS      (CONSNAP_BATCH_SIZE / CONSNAP_CLUSTER_SIZE)
#define STATUS_CLUSTERS     (1 * GiB / CONSNAP_CLUSTER_SIZE)
#define SETTLE_TIMEOUT_S    2
#define SETTLE_POLL_US      50

static ConsnapRegion *find_disk_locked(BlockBackend *blk)
{
    ConsnapRegion *r;

    CONSNAP_FOREACH_LIVE(r, DISK) {
        if (r->blk == blk) {
            return r;
        }
    }
    return NULL;
}

static int64_t run_bytes(ConsnapRegion *r, int64_t first, int64_t count)
{
    return MIN(count * r->unit_size, r->size - first * r->unit_size);
}

/*
 * Save the leading clusters of a run without reading them, if the image knows
 * them to be zero.  One that is still unsaved afterwards has not been written
 * meanwhile.  Drops the lock while it waits.
 */
static int64_t coroutine_fn co_save_hole_locked(ConsnapRegion *r,
                                                int64_t first, int64_t count,
                                                uint64_t *counter)
{
    int64_t bytes = run_bytes(r, first, count), zeroes;

    consnap_unlock();
    zeroes = consnap_compat_co_leading_zeroes(r->blk, first * r->unit_size,
                                              bytes);
    consnap_lock();

    count = zeroes == bytes ? count : zeroes / r->unit_size;
    if (consnap.phase == CONSNAP_PHASE_SAVE) {
        *counter += consnap_move_bits(r->save_bitmap,
                                      r->queue[CONSNAP_QUEUE_ZERO],
                                      first, count);
    }
    return count;
}

/*
 * Read the leading unsaved clusters of a run into staging, as far as there is
 * room, and return their number.  Drops the lock while it waits.
 */
static int64_t coroutine_fn co_save_data_locked(ConsnapRegion *r,
                                                int64_t first, int64_t count,
                                                ConsnapQueue queue,
                                                uint64_t *counter)
{
    uint32_t chains[BATCH_CLUSTERS];
    bool zero[BATCH_CLUSTERS];
    QEMUIOVector qiov;
    int64_t n;
    int ret;

    qemu_iovec_init(&qiov, CONSNAP_BATCH_PAGES);
    for (n = 0; n < MIN(count, BATCH_CLUSTERS); n++) {
        if (consnap.phase != CONSNAP_PHASE_SAVE ||
            !hbitmap_get(r->save_bitmap, first + n)) {
            break;
        }
        chains[n] = consnap_staging_alloc(r->unit_size);
        if (!chains[n]) {
            if (queue == CONSNAP_QUEUE_URGENT) {
                consnap_abandon_staging_full_locked();
            }
            break;
        }
        consnap_staging_add_iov(chains[n], run_bytes(r, first + n, 1), &qiov);
    }
    if (!n) {
        goto out;
    }
    consnap_move_bits(r->save_bitmap, r->reading, first, n);

    consnap_unlock();
    ret = blk_co_watcher_preadv(r->blk, first * r->unit_size, &qiov);
    for (int i = 0; i < n; i++) {
        zero[i] = qemu_iovec_is_zero(&qiov, i * r->unit_size,
                                     run_bytes(r, first + i, 1));
    }
    consnap_lock();

    if (ret < 0) {
        consnap_abandon_locked(CONSNAP_OUTCOME_FAILED,
                               "cannot read disk '%s': %s",
                               r->name, strerror(-ret));
    }
    for (int i = 0; i < n; i++) {
        if (consnap.phase != CONSNAP_PHASE_SAVE) {
            consnap_staging_free(chains[i]);
            hbitmap_set(r->dirty_bitmap, first + i, 1);
        } else if (zero[i]) {
            consnap_staging_free(chains[i]);
            hbitmap_set(r->queue[CONSNAP_QUEUE_ZERO], first + i, 1);
        } else {
            consnap_enqueue_locked(r, first + i, chains[i], queue);
        }
    }
    *counter += n;
    hbitmap_reset(r->reading, first, n);
    qemu_co_queue_restart_all(&r->read_done);

out:
    qemu_iovec_destroy(&qiov);
    return n;
}

/* Save the start of a run; returns how many clusters were dealt with. */
static int64_t coroutine_fn co_save_locked(ConsnapRegion *r, int64_t first,
                                           int64_t count, ConsnapQueue queue,
                                           uint64_t *counter)
{
    int64_t done = 0;

    if (count > BATCH_CLUSTERS) {
        done = co_save_hole_locked(r, first, count, counter);
    }
    return done ?: co_save_data_locked(r, first, count, queue, counter);
}

static void leave_locked(void)
{
    consnap.disk_users--;
    event_notifier_set(&consnap.wake);
}

/* The write waits for reads of the same disk, but never for the agent. */
static void coroutine_fn co_copy_before_write_locked(ConsnapRegion *r,
                                                     int64_t first,
                                                     int64_t count)
{
    while (consnap.phase == CONSNAP_PHASE_SAVE) {
        int64_t start, length;

        if (hbitmap_next_dirty_area(r->save_bitmap, first, first + count,
                                    STATUS_CLUSTERS, &start, &length)) {
            consnap.disk_users++;
            co_save_locked(r, start, length, CONSNAP_QUEUE_URGENT,
                           &consnap.counters.disk_before_write);
        } else if (hbitmap_next_dirty(r->reading, first, count) >= 0) {
            consnap.disk_users++;
            qemu_co_queue_wait(&r->read_done, &consnap.lock);
        } else {
            break;
        }
        leave_locked();
    }
}

static void coroutine_fn before_write(BlockBackend *blk, int64_t offset,
                                      int64_t bytes)
{
    ConsnapRegion *r;

    consnap_lock();
    r = find_disk_locked(blk);
    if (r && bytes && offset < r->size) {
        int64_t first = offset / r->unit_size;
        int64_t count = DIV_ROUND_UP(MIN(offset + bytes, r->size),
                                     r->unit_size) - first;

        /* No write is in flight at an instant, so marking early is safe. */
        hbitmap_set(r->dirty_bitmap, first, count);
        if (!consnap.skip_copy_on_write) {
            co_copy_before_write_locked(r, first, count);
        }
    }
    consnap_unlock();
}

/* Possibly in an I/O thread, so the dropping is left to the main loop. */
static void resized(BlockBackend *blk)
{
    ConsnapRegion *r;

    consnap_lock();
    r = find_disk_locked(blk);
    if (r) {
        hbitmap_set(r->dirty_bitmap, 0, r->units);
        consnap_abandon_locked(CONSNAP_OUTCOME_LAYOUT_CHANGED,
                               "disk '%s' was resized", r->name);
    }
    consnap_unlock();
}

static void medium_removed(Notifier *notifier, void *blk)
{
    consnap_lock();
    consnap_layout_drop_locked(container_of(notifier, ConsnapRegion, removed));
    consnap_unlock();
}

/* No reference is taken: it would keep the image from being unplugged. */
void consnap_disk_watch(ConsnapRegion *r)
{
    static const BlockWatcher watcher = {
        .before_write = before_write,
        .resized = resized,
    };

    blk_set_watcher(r->blk, &watcher);
    r->removed.notify = medium_removed;
    blk_add_remove_bs_notifier(r->blk, &r->removed);
}

static void coroutine_fn co_save_batch(void *opaque)
{
    ConsnapRegion *r = opaque;
    BlockBackend *blk = r->blk;
    int64_t budget = BATCH_CLUSTERS, first, count;

    consnap_lock();
    while (budget > 0 && consnap.phase == CONSNAP_PHASE_SAVE &&
           consnap_next_to_save_locked(r, STATUS_CLUSTERS, &first, &count)) {
        count = co_save_locked(r, first, count, CONSNAP_QUEUE_PACED,
                               &consnap.counters.disk_active);
        if (!count) {
            break;
        }
        r->cursor = first + count;
        budget -= count;
    }
    leave_locked();
    consnap_unlock();
    blk_dec_in_flight(blk);
}

static void start_batch_bh(void *opaque)
{
    ConsnapRegion *r = opaque;

    if (r->gone || consnap_compat_is_drained(r->blk)) {
        /* No wake-up: the save thread tries again after a while. */
        consnap_lock();
        consnap.disk_users--;
        consnap_unlock();
        return;
    }
    blk_inc_in_flight(r->blk);
    aio_co_enter(blk_get_aio_context(r->blk),
                 qemu_coroutine_create(co_save_batch, r));
}

/* Start one batch of the active save thread's reads. */
void consnap_disk_save_some_locked(ConsnapRegion *r)
{
    consnap.disk_users++;
    aio_bh_schedule_oneshot(iohandler_get_aio_context(), start_batch_bh, r);
}

static unsigned requests_in_flight(void)
{
    unsigned count = 0;
    ConsnapRegion *r;

    consnap_lock();
    CONSNAP_FOREACH_LIVE(r, DISK) {
        count += blk_get_in_flight(r->blk);
    }
    consnap_unlock();
    return count;
}

/*
 * With new requests held, wait for the old ones while the guest runs, so that
 * slow or dead storage cannot lengthen the pause.  Returns whether it waited.
 */
bool consnap_disk_settle(void)
{
    int64_t deadline = get_clock() + SETTLE_TIMEOUT_S * NANOSECONDS_PER_SECOND;
    unsigned count = requests_in_flight(), rises = 0, falls = 0;
    bool waited = count;

    /* IDE and the like cannot be held: it is enough that they get on. */
    while (count && MIN(rises, falls) < 3 &&
           consnap_in_phase(CONSNAP_PHASE_PREPARE)) {
        unsigned before = count;

        if (get_clock() > deadline) {
            Error *err = NULL;

            error_setg(&err, "the guest's disk I/O did not finish in %d s",
                       SETTLE_TIMEOUT_S);
            consnap_abandon(CONSNAP_OUTCOME_BUSY, err);
        }
        g_usleep(SETTLE_POLL_US);
        count = requests_in_flight();
        rises += count > before;
        falls += count < before;
    }
    return waited;
}

/* In the pause: finish what could not be held.  Nothing is flushed. */
void consnap_disk_drain(void)
{
    ConsnapRegion *r;

    /* One request's completion may start the next, as the drain ends. */
    while (requests_in_flight()) {
        CONSNAP_FOREACH_LIVE(r, DISK) {
            consnap_compat_drain(r->blk);
        }
    }
}

/* The disk snapshot itself, whatever the disk's size and history. */
void consnap_disk_freeze_locked(void)
{
    ConsnapRegion *r;

    CONSNAP_FOREACH_LIVE(r, DISK) {
        HBitmap *empty = r->save_bitmap;

        assert(hbitmap_empty(empty));
        r->save_bitmap = r->dirty_bitmap;
        r->dirty_bitmap = empty;
    }
}

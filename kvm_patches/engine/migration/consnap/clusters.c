/*
 * Continuous snapshots: saving a disk's clusters, by copy-before-write
 *
 * SPDX-License-Identifier: GPL-2.0-or-later
 */

#include "qemu/osdep.h"
#include "block/block-watcher.h"
#include "clusters.h"
#include "compat.h"
#include "record.h"
#include "staging.h"
#include "state.h"

#define BATCH_CLUSTERS      (CONSNAP_BATCH_SIZE / CONSNAP_CLUSTER_SIZE)
#define STATUS_CLUSTERS     (1 * GiB / CONSNAP_CLUSTER_SIZE)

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
    zeroes = consnap_compat_co_leading_zeroes(consnap_disk(r)->blk,
                                              first * r->unit_size, bytes);
    consnap_lock();

    count = zeroes == bytes ? count : zeroes / r->unit_size;
    if (consnap_phase_locked() == CONSNAP_PHASE_SAVE) {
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
    ConsnapDisk *disk = consnap_disk(r);
    uint32_t chains[BATCH_CLUSTERS];
    bool zero[BATCH_CLUSTERS];
    QEMUIOVector qiov;
    int64_t n;
    int ret;

    qemu_iovec_init(&qiov, CONSNAP_BATCH_PAGES);
    for (n = 0; n < MIN(count, BATCH_CLUSTERS); n++) {
        if (consnap_phase_locked() != CONSNAP_PHASE_SAVE ||
            !hbitmap_get(r->save_bitmap, first + n)) {
            break;
        }
        chains[n] = consnap_staging_alloc(r->unit_size);
        if (!chains[n]) {
            if (queue == CONSNAP_QUEUE_URGENT) {
                consnap_staging_overflow();
            }
            break;
        }
        consnap_staging_add_iov(chains[n], run_bytes(r, first + n, 1), &qiov);
    }
    if (!n) {
        goto out;
    }
    consnap_move_bits(r->save_bitmap, disk->reading, first, n);

    consnap_unlock();
    ret = blk_co_watcher_preadv(disk->blk, first * r->unit_size, &qiov);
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
        if (consnap_phase_locked() != CONSNAP_PHASE_SAVE) {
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
    hbitmap_reset(disk->reading, first, n);
    qemu_co_queue_restart_all(&disk->read_done);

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

static void leave_locked(ConsnapRegion *r)
{
    r->users--;
    consnap_wake();
}

void coroutine_fn consnap_clusters_co_before_write_locked(ConsnapRegion *r,
                                                          int64_t first,
                                                          int64_t count)
{
    ConsnapDisk *disk = consnap_disk(r);

    while (consnap_phase_locked() == CONSNAP_PHASE_SAVE) {
        int64_t start, length;

        if (hbitmap_next_dirty_area(r->save_bitmap, first, first + count,
                                    STATUS_CLUSTERS, &start, &length)) {
            r->users++;
            co_save_locked(r, start, length, CONSNAP_QUEUE_URGENT,
                           &consnap_counters_locked()->disk_before_write);
        } else if (hbitmap_next_dirty(disk->reading, first, count) >= 0) {
            r->users++;
            consnap_co_wait_locked(&disk->read_done);
        } else {
            break;
        }
        leave_locked(r);
    }
}

static void coroutine_fn co_save_batch(void *opaque)
{
    ConsnapRegion *r = opaque;
    BlockBackend *blk = consnap_disk(r)->blk;
    int64_t budget = BATCH_CLUSTERS, first, count;

    consnap_lock();
    while (budget > 0 && consnap_phase_locked() == CONSNAP_PHASE_SAVE &&
           consnap_next_to_save_locked(r, STATUS_CLUSTERS, &first, &count)) {
        count = co_save_locked(r, first, count, CONSNAP_QUEUE_PACED,
                               &consnap_counters_locked()->disk_active);
        if (!count) {
            break;
        }
        r->cursor = first + count;
        budget -= count;
    }
    leave_locked(r);
    consnap_unlock();
    blk_dec_in_flight(blk);
}

static void start_batch_bh(void *opaque)
{
    ConsnapRegion *r = opaque;
    BlockBackend *blk = consnap_disk(r)->blk;

    if (r->gone || consnap_compat_is_drained(blk)) {
        /* No wake-up: the save thread tries again after a while. */
        consnap_lock();
        r->users--;
        consnap_unlock();
        return;
    }
    blk_inc_in_flight(blk);
    aio_co_enter(blk_get_aio_context(blk),
                 qemu_coroutine_create(co_save_batch, r));
}

void consnap_clusters_save_some_locked(ConsnapRegion *r)
{
    r->users++;
    aio_bh_schedule_oneshot(iohandler_get_aio_context(), start_batch_bh, r);
}

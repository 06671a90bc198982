/*
 * Continuous snapshots: saving a disk's clusters, by copy-before-write
 *
 * SPDX-License-Identifier: GPL-2.0-or-later
 */

#include "qemu/osdep.h"
#include "block/aio_task.h"
#include "block/block-watcher.h"
#include "clusters.h"
#include "compat.h"
#include "record.h"
#include "staging.h"
#include "state.h"

#define BATCH_CLUSTERS      (CONSNAP_BATCH_SIZE / CONSNAP_CLUSTER_SIZE)
#define STATUS_CLUSTERS     (1 * TiB / CONSNAP_CLUSTER_SIZE)

/* The active save thread has so many reads of this size under way at most. */
#define PARALLEL_READS      16
#define READ_CLUSTERS       4

/* Neighbouring clusters that have their staging memory, and are being read */
typedef struct Read {
    AioTask task;
    ConsnapRegion *region;
    ConsnapQueue queue;
    int64_t first, count, blocks;
    uint32_t chains[BATCH_CLUSTERS];
    uint16_t parts[BATCH_CLUSTERS];
} Read;

static int64_t bytes_within(ConsnapRegion *r, int64_t offset, int64_t bytes)
{
    return MIN(bytes, MAX((int64_t)r->size - offset, 0));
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
    ConsnapDisk *disk = consnap_disk(r);
    int64_t offset = first * r->unit_size, length;
    int64_t bytes = bytes_within(r, offset, count * r->unit_size);
    bool is_hole;

    if (count <= BATCH_CLUSTERS ||
        (first >= disk->data_first && first < disk->data_end)) {
        return 0;
    }

    consnap_unlock();
    is_hole = consnap_compat_co_is_hole(disk->blk, offset, bytes, &length);
    consnap_lock();

    if (!is_hole) {
        disk->data_first = first;
        disk->data_end = first + DIV_ROUND_UP(length, r->unit_size);
        return 0;
    }
    count = length == bytes ? count : length / r->unit_size;
    if (consnap_phase_locked() == CONSNAP_PHASE_SAVE) {
        *counter += consnap_move_bits(r->save_bitmap,
                                      r->queue[CONSNAP_QUEUE_ZERO],
                                      first, count);
    }
    return count;
}

/* Take on the leading unsaved clusters of a run, as far as there is room. */
static void claim_locked(Read *read, int64_t most, uint64_t *counter)
{
    ConsnapRegion *r = read->region;

    while (read->count < most && consnap_phase_locked() == CONSNAP_PHASE_SAVE &&
           consnap_set_has(r->save_bitmap, read->first + read->count)) {
        uint16_t parts = r->ops->parts_locked(r, read->first + read->count);
        uint32_t chain = consnap_staging_alloc(ctpop16(parts) *
                                               CONSNAP_PAGE_SIZE);

        if (!chain) {
            if (read->queue == CONSNAP_QUEUE_URGENT) {
                consnap_staging_overflow();
            }
            break;
        }
        read->blocks += ctpop16(parts);
        read->parts[read->count] = parts;
        read->chains[read->count++] = chain;
    }
    *counter += consnap_move_bits(r->save_bitmap, consnap_disk(r)->reading,
                                  read->first, read->count);
}

/* One request for each run of blocks.  Returns 0 or -errno. */
static int coroutine_fn co_read_blocks(Read *read, QEMUIOVector *pages)
{
    ConsnapRegion *r = read->region;
    int64_t blocks = read->count * CONSNAP_CLUSTER_BLOCKS, run = 0, filled = 0;
    int ret = 0;

    for (int64_t i = 0; i <= blocks && ret >= 0; i++) {
        int64_t offset, bytes;
        QEMUIOVector slice;

        if (i < blocks && read->parts[i / CONSNAP_CLUSTER_BLOCKS] &
                          BIT(i % CONSNAP_CLUSTER_BLOCKS)) {
            run += CONSNAP_PAGE_SIZE;
            continue;
        }
        offset = read->first * r->unit_size + i * CONSNAP_PAGE_SIZE - run;
        bytes = bytes_within(r, offset, run);
        if (bytes) {
            qemu_iovec_init_slice(&slice, pages, filled, bytes);
            ret = blk_co_watcher_preadv(consnap_disk(r)->blk, offset, &slice);
            qemu_iovec_destroy(&slice);
        }
        if (bytes < run) {
            qemu_iovec_memset(pages, filled + bytes, 0, run - bytes);
        }
        filled += run;
        run = 0;
    }
    return ret;
}

/* Read what has been claimed, and queue it.  Call without the lock. */
static int coroutine_fn co_read(AioTask *task)
{
    Read *read = container_of(task, Read, task);
    ConsnapRegion *r = read->region;
    bool zero[BATCH_CLUSTERS];
    QEMUIOVector pages;
    size_t offset = 0;
    int ret;

    qemu_iovec_init(&pages, read->blocks);
    for (int i = 0; i < read->count; i++) {
        consnap_staging_add_iov(read->chains[i], &pages);
    }
    ret = co_read_blocks(read, &pages);
    for (int i = 0; i < read->count; i++) {
        zero[i] = read->parts[i] == CONSNAP_ALL_BLOCKS &&
                  qemu_iovec_is_zero(&pages, offset, r->unit_size);
        offset += ctpop16(read->parts[i]) * CONSNAP_PAGE_SIZE;
    }
    qemu_iovec_destroy(&pages);

    consnap_lock();
    if (ret < 0) {
        consnap_abandon_locked(CONSNAP_OUTCOME_FAILED,
                               "cannot read disk '%s': %s",
                               r->name, strerror(-ret));
    }
    for (int i = 0; i < read->count; i++) {
        if (consnap_phase_locked() != CONSNAP_PHASE_SAVE) {
            consnap_staging_free(read->chains[i]);
            consnap_set_add(r->dirty_bitmap, read->first + i, 1);
        } else if (zero[i]) {
            consnap_staging_free(read->chains[i]);
            consnap_set_add(r->queue[CONSNAP_QUEUE_ZERO], read->first + i, 1);
        } else {
            consnap_enqueue_locked(r, read->first + i, read->chains[i],
                                   read->queue);
        }
    }
    consnap_set_remove(consnap_disk(r)->reading, read->first, read->count);
    qemu_co_queue_restart_all(&consnap_disk(r)->read_done);
    consnap_unlock();
    return 0;
}

static void leave_locked(ConsnapRegion *r)
{
    r->users--;
    consnap_wake();
}

static void coroutine_fn co_save_urgently_locked(ConsnapRegion *r,
                                                 int64_t first, int64_t count)
{
    uint64_t *counter = &consnap_counters_locked()->disk_before_write;
    Read read = { .region = r, .queue = CONSNAP_QUEUE_URGENT, .first = first };

    if (!co_save_hole_locked(r, first, count, counter)) {
        claim_locked(&read, MIN(count, BATCH_CLUSTERS), counter);
    }
    if (read.count) {
        consnap_unlock();
        co_read(&read.task);
        consnap_lock();
    }
}

void coroutine_fn consnap_clusters_co_before_write_locked(ConsnapRegion *r,
                                                          int64_t first,
                                                          int64_t count)
{
    ConsnapDisk *disk = consnap_disk(r);

    while (consnap_phase_locked() == CONSNAP_PHASE_SAVE) {
        int64_t start, length;

        if (consnap_set_next_run(r->save_bitmap, first, first + count,
                                 STATUS_CLUSTERS, &start, &length)) {
            r->users++;
            co_save_urgently_locked(r, start, length);
        } else if (consnap_set_next(disk->reading, first, count) >= 0) {
            r->users++;
            consnap_co_wait_locked(&disk->read_done);
        } else {
            break;
        }
        leave_locked(r);
    }
}

/* Start on the next run.  Returns the blocks that count towards the batch. */
static int64_t coroutine_fn co_start_read(ConsnapRegion *r, AioTaskPool *pool)
{
    Read *read = g_new(Read, 1);
    int64_t first, count, hole = 0, blocks;

    *read = (Read) {
        .task.func = co_read, .region = r, .queue = CONSNAP_QUEUE_PACED,
    };
    aio_task_pool_wait_slot(pool);

    consnap_lock();
    if (consnap_phase_locked() == CONSNAP_PHASE_SAVE &&
        consnap_next_to_save_locked(r, STATUS_CLUSTERS, &first, &count)) {
        uint64_t *counter = &consnap_counters_locked()->disk_active;

        read->first = first;
        hole = co_save_hole_locked(r, first, count, counter);
        claim_locked(read, hole ? 0 : MIN(count, READ_CLUSTERS), counter);
        r->cursor = first + hole + read->count;
    }
    consnap_unlock();

    blocks = read->blocks;
    if (blocks) {
        aio_task_pool_start_task(pool, &read->task);
    } else {
        g_free(read);
    }
    return hole ? 1 : blocks;
}

static void coroutine_fn co_save_batch(void *opaque)
{
    ConsnapRegion *r = opaque;
    BlockBackend *blk = consnap_disk(r)->blk;
    AioTaskPool *pool = aio_task_pool_new(PARALLEL_READS);
    int64_t budget = CONSNAP_BATCH_PAGES, blocks;

    while (budget > 0 && (blocks = co_start_read(r, pool))) {
        budget -= blocks;
    }
    aio_task_pool_wait_all(pool);
    aio_task_pool_free(pool);

    consnap_lock();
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

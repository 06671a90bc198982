/*
 * Continuous snapshots: the disks' part in an epoch: a region for each
 *
 * SPDX-License-Identifier: GPL-2.0-or-later
 */

#include "qemu/osdep.h"
#include "block/block-watcher.h"
#include "hw/qdev-core.h"
#include "clusters.h"
#include "compat.h"
#include "disk.h"
#include "gap-disk.h"
#include "record.h"
#include "series.h"
#include "settle.h"
#include "state.h"
#include "support.h"

#define FOREACH_DISK(r) CONSNAP_FOREACH_LIVE(r, CONSNAP_REGION_KIND_DISK)

/* Guarded by the engine's lock */
static bool skip_copy_on_write;

/* Call with the BQL or the engine's lock held. */
static ConsnapRegion *find_disk(BlockBackend *blk)
{
    ConsnapRegion *r;

    FOREACH_DISK(r) {
        if (consnap_disk(r)->blk == blk) {
            return r;
        }
    }
    return NULL;
}

static int coroutine_fn before_write(BlockBackend *blk, int64_t offset,
                                     int64_t bytes)
{
    int ret = consnap_disk_gap_co_wait(blk, offset, bytes);
    ConsnapRegion *r;

    if (ret < 0) {
        return ret;
    }
    consnap_lock();
    r = find_disk(blk);
    if (r && bytes && offset < r->size) {
        int64_t first = offset / r->unit_size;
        int64_t count = DIV_ROUND_UP(MIN(offset + bytes, r->size),
                                     r->unit_size) - first;

        /* No write is in flight at an instant, so marking early is safe. */
        consnap_set_add(r->dirty_bitmap, first, count);
        consnap_blocks_write(&consnap_disk(r)->blocks, offset, bytes);
        if (!skip_copy_on_write) {
            consnap_clusters_co_before_write_locked(r, first, count);
        }
    }
    consnap_unlock();
    return 0;
}

/* Possibly in an I/O thread, so the dropping is left to the main loop. */
static void resized(BlockBackend *blk)
{
    ConsnapRegion *r;

    consnap_lock();
    r = find_disk(blk);
    if (r) {
        consnap_set_add(r->dirty_bitmap, 0, r->units);
        consnap_blocks_write(&consnap_disk(r)->blocks, 0, r->size);
        consnap_abandon_locked(CONSNAP_OUTCOME_LAYOUT_CHANGED,
                               "disk '%s' was resized", r->name);
    }
    consnap_unlock();
}

static void medium_removed(Notifier *notifier, void *blk)
{
    ConsnapDisk *disk = container_of(notifier, ConsnapDisk, removed);

    consnap_lock();
    consnap_region_drop_locked(&disk->region);
    consnap_unlock();
}

static bool is_guest_disk(BlockBackend *blk)
{
    return blk_get_attached_dev(blk) && blk_bs(blk) &&
           consnap_compat_disk_size(blk) > 0;
}

/* The id that the user gave to the device or, failing that, to the drive. */
static char *disk_name(BlockBackend *blk)
{
    DeviceState *dev = blk_get_attached_dev(blk);
    Object *proxy = object_dynamic_cast(OBJECT(dev)->parent, TYPE_DEVICE);

    if (dev->id) {
        return g_strdup(dev->id);
    }
    if (proxy && DEVICE(proxy)->id) {
        return g_strdup(DEVICE(proxy)->id);
    }
    return g_strdup(*blk_name(blk) ? blk_name(blk)
                                   : consnap_compat_image_node(blk));
}

/* A block job's new image may differ where the guest has discarded. */
static bool disk_is_stale(ConsnapRegion *r)
{
    ConsnapDisk *disk = consnap_disk(r);

    return !is_guest_disk(disk->blk) ||
           consnap_compat_disk_size(disk->blk) != r->size ||
           strcmp(consnap_compat_image_node(disk->blk), disk->node_name);
}

static uint16_t disk_parts_locked(ConsnapRegion *r, uint64_t cluster)
{
    return consnap_series_asks_locked(REQUEST_PARTS) ?
           consnap_blocks_of(&consnap_disk(r)->blocks, cluster) :
           CONSNAP_ALL_BLOCKS;
}

static void disk_rebase_locked(ConsnapRegion *r, bool has_latest)
{
    consnap_blocks_forget(&consnap_disk(r)->blocks);
    if (!has_latest) {
        consnap_blocks_write(&consnap_disk(r)->blocks, 0, r->size);
    }
}

static void disk_drop_locked(ConsnapRegion *r)
{
    consnap_settle_remove(consnap_disk(r)->blk);
    notifier_remove(&consnap_disk(r)->removed);
}

static void disk_finalize(ConsnapRegion *r)
{
    consnap_blocks_destroy(&consnap_disk(r)->blocks);
    consnap_set_free(consnap_disk(r)->reading);
    g_free(consnap_disk(r)->node_name);
}

static bool disk_is_read_only(ConsnapRegion *r)
{
    return !blk_is_writable(consnap_disk(r)->blk);
}

static int disk_write(ConsnapRegion *r, uint64_t offset, uint64_t bytes,
                      const void *data)
{
    return consnap_compat_write(consnap_disk(r)->blk, offset, bytes, data);
}

static int disk_flush(ConsnapRegion *r)
{
    return disk_is_read_only(r) ? 0
                                : consnap_compat_flush(consnap_disk(r)->blk);
}

static void *disk_owner(ConsnapRegion *r)
{
    return consnap_disk(r)->blk;
}

static bool disk_can_follow(ConsnapRegion *r)
{
    return consnap_disk_can_follow(consnap_disk(r)->blk);
}

static ConsnapGap *disk_new_gap(ConsnapRegion *r)
{
    return consnap_disk_gap_new(r, consnap_disk(r)->blk);
}

static const ConsnapRegionOps disk_ops = {
    .kind = CONSNAP_REGION_KIND_DISK,
    .unit_size = CONSNAP_CLUSTER_SIZE,
    .instance_size = sizeof(ConsnapDisk),
    .save_some_locked = consnap_clusters_save_some_locked,
    .parts_locked = disk_parts_locked,
    .rebase_locked = disk_rebase_locked,
    .is_stale = disk_is_stale,
    .drop_locked = disk_drop_locked,
    .finalize = disk_finalize,
    .write = disk_write,
    .flush = disk_flush,
    .is_read_only = disk_is_read_only,
    .owner = disk_owner,
    .can_follow = disk_can_follow,
    .new_gap = disk_new_gap,
};

/* No reference is taken: it would keep the image from being unplugged. */
static void add_disk(BlockBackend *blk, const char *name)
{
    static const BlockWatcher watcher = {
        .before_read = consnap_disk_gap_co_wait,
        .before_write = before_write,
        .resized = resized,
    };
    ConsnapDisk *disk = consnap_region_new(&disk_ops, name,
                                           consnap_compat_disk_size(blk));

    disk->blk = blk;
    disk->node_name = g_strdup(consnap_compat_image_node(blk));
    consnap_blocks_init(&disk->blocks, disk->region.size);
    disk->reading = consnap_set_new(disk->region.units);
    qemu_co_queue_init(&disk->read_done);
    disk->removed.notify = medium_removed;

    blk_set_watcher(blk, &watcher);
    blk_add_remove_bs_notifier(blk, &disk->removed);
    consnap_settle_add(blk, disk->region.name);
    consnap_region_add(&disk->region);
}

static bool disks_attach(const ConsnapOptions *options, Error **errp)
{
    consnap_lock();
    skip_copy_on_write = options->skip_copy_on_write;
    consnap_unlock();

    /* An earlier agent's disks may have passed only by its word. */
    consnap_set_unshared(options->unshared);
    consnap_allow_encrypted(options->allow_encrypted);
    for (BlockBackend *blk = NULL; (blk = blk_all_next(blk));) {
        if (is_guest_disk(blk) && find_disk(blk) &&
            !consnap_check_disk(blk, find_disk(blk)->name, errp)) {
            return false;
        }
    }
    return true;
}

static bool disks_add_regions(Error **errp)
{
    for (BlockBackend *blk = NULL; (blk = blk_all_next(blk));) {
        g_autofree char *name = NULL;

        if (!is_guest_disk(blk) || find_disk(blk)) {
            continue;
        }
        name = disk_name(blk);
        if (!consnap_check_disk(blk, name, errp)) {
            return false;
        }
        add_disk(blk, name);
    }
    return true;
}

static bool disks_have_all_regions(void)
{
    for (BlockBackend *blk = NULL; (blk = blk_all_next(blk));) {
        if (is_guest_disk(blk) && !find_disk(blk)) {
            return false;
        }
    }
    return true;
}

static bool disks_begin(bool stay_paused, Error **errp)
{
    ConsnapRegion *r;

    consnap_lock();
    FOREACH_DISK(r) {
        consnap_blocks_begin(&consnap_disk(r)->blocks);
        consnap_disk(r)->data_end = 0;
    }
    consnap_unlock();
    return consnap_settle_begin(stay_paused, errp);
}

/* The disk snapshot itself, whatever the disk's size and history. */
static bool disks_freeze_locked(Error **errp)
{
    ConsnapRegion *r;

    FOREACH_DISK(r) {
        ConsnapSet *empty = r->save_bitmap;

        assert(consnap_set_is_empty(empty));
        r->save_bitmap = r->dirty_bitmap;
        r->dirty_bitmap = empty;
        consnap_blocks_freeze(&consnap_disk(r)->blocks);
    }
    return true;
}

const ConsnapHandlers consnap_disk_handlers = {
    .attach = disks_attach,
    .add_regions = disks_add_regions,
    .has_all_regions = disks_have_all_regions,
    .begin = disks_begin,
    .prepare = consnap_settle_prepare,
    .may_pause = consnap_settle_may_pause,
    .may_save = consnap_settle_may_save,
    .freeze_locked = disks_freeze_locked,
    .resume = consnap_settle_resume,
};

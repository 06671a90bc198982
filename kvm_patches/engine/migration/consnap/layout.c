/*
 * Continuous snapshots: keeping the regions in step with the machine
 *
 * SPDX-License-Identifier: GPL-2.0-or-later
 */

#include "qemu/osdep.h"
#include "hw/boards.h"
#include "hw/qdev-core.h"
#include "migration/consnap.h"
#include "qapi/clone-visitor.h"
#include "qapi/error.h"
#include "qapi/qapi-builtin-visit.h"
#include "compat.h"
#include "engine.h"
#include "trace.h"

/* Whether devices have come or gone unchecked.  Guarded by the BQL. */
static bool devices_changed = true;
static strList *devices;

/* Call with the BQL held too. */
void consnap_layout_drop_locked(ConsnapRegion *r)
{
    if (r->gone) {
        return;
    }

    trace_consnap_region_drop(r->name);
    consnap_abandon_locked(CONSNAP_OUTCOME_LAYOUT_CHANGED,
                           "'%s' was removed or replaced", r->name);
    if (r->kind == CONSNAP_REGION_KIND_RAM) {
        consnap_wp_unregister_locked(r);
    } else {
        notifier_remove(&r->removed);
    }
    r->gone = true;
}

void consnap_yield_ram(void)
{
    ConsnapRegion *r;

    consnap_lock();
    consnap_abandon_locked(CONSNAP_OUTCOME_BUSY,
                           "the VM is being migrated, saved or loaded");
    CONSNAP_FOREACH_LIVE(r, RAM) {
        consnap_layout_drop_locked(r);
    }
    consnap_unlock();
    consnap_dirty_log_stop();
}

void consnap_before_load(void)
{
    ConsnapRegion *r;

    consnap_yield_ram();
    consnap_lock();
    CONSNAP_FOREACH_REGION(r) {
        consnap_layout_drop_locked(r);
    }
    consnap_unlock();
}

static void free_gone_regions(void)
{
    ConsnapRegion *r, *following;

    consnap_lock();
    QTAILQ_FOREACH_SAFE(r, &consnap.regions, next, following) {
        if (r->gone) {
            QTAILQ_REMOVE(&consnap.regions, r, next);
            consnap_region_free(r);
        }
    }
    consnap_unlock();
}

/* Only between epochs. */
void consnap_layout_forget(void)
{
    consnap_before_load();
    free_gone_regions();
    consnap.epoch = (ConsnapEpochId) { 0 };
}

static void ram_removed(RAMBlockNotifier *n, void *host, size_t size,
                        size_t other_size)
{
    ConsnapRegion *r;

    consnap_lock();
    CONSNAP_FOREACH_LIVE(r, RAM) {
        if (r->host == host) {
            consnap_layout_drop_locked(r);
        }
    }
    consnap_unlock();
}

static void device_changed(DeviceListener *listener, DeviceState *dev)
{
    devices_changed = true;
}

/* Devices reload their ROMs and clear their own RAM without logging it. */
static void machine_reset(void *opaque)
{
    ConsnapRegion *r;

    CONSNAP_FOREACH_LIVE(r, RAM) {
        if (!object_dynamic_cast(memory_region_owner(r->rb->mr),
                                 TYPE_MEMORY_BACKEND)) {
            consnap_dirty_log_mark(r->rb, 0, r->size);
        }
    }
}

void consnap_layout_init(void)
{
    static RAMBlockNotifier ram_notifier = {
        .ram_block_removed = ram_removed,
        .ram_block_resized = ram_removed,
    };
    static DeviceListener device_listener = {
        .realize = device_changed,
        .unrealize = device_changed,
    };

    ram_block_notifier_add(&ram_notifier);
    device_listener_register(&device_listener);
    qemu_register_reset(machine_reset, NULL);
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

static ConsnapRegion *find_region(RAMBlock *rb, BlockBackend *blk)
{
    ConsnapRegion *r;

    CONSNAP_FOREACH_REGION(r) {
        if (!r->gone && r->rb == rb && r->blk == blk) {
            return r;
        }
    }
    return NULL;
}

/* A block job's new image may differ where the guest has discarded. */
static bool is_stale(ConsnapRegion *r)
{
    if (r->kind == CONSNAP_REGION_KIND_RAM) {
        return !qemu_ram_is_migratable(r->rb) || strcmp(r->name, r->rb->idstr);
    }
    return !is_guest_disk(r->blk) ||
           consnap_compat_disk_size(r->blk) != r->size ||
           strcmp(consnap_compat_image_node(r->blk), r->node_name);
}

static void add_region(ConsnapRegion *r)
{
    trace_consnap_region_add(r->name, r->size);
    consnap_lock();
    QTAILQ_INSERT_TAIL(&consnap.regions, r, next);
    consnap_unlock();
}

static bool refresh_ram(Error **errp)
{
    uint64_t unprotected = 0;
    RAMBlock *rb;

    RCU_READ_LOCK_GUARD();
    RAMBLOCK_FOREACH(rb) {
        ConsnapRegion *r = find_region(rb, NULL);

        if (!qemu_ram_is_migratable(rb)) {
            continue;
        }
        if (rb->page_size > consnap_staging_size() / 4) {
            error_setg(errp, "memory '%s' has pages of %zu MiB; use smaller "
                       "pages, or four times that much staging memory",
                       rb->idstr, (size_t)(rb->page_size / MiB));
            return false;
        }
        if (!r) {
            r = consnap_region_new(CONSNAP_REGION_KIND_RAM, rb->idstr,
                                   rb->used_length, CONSNAP_PAGE_SIZE);
            r->rb = rb;
            r->host = rb->host;
            r->granule = rb->page_size / CONSNAP_PAGE_SIZE;
            add_region(r);
        }
        if (!r->registered && consnap_wp_register(r)) {
            consnap_lock();
            r->registered = true;
            consnap_unlock();
        }

        unprotected += r->registered ? 0 : r->size;
        if (unprotected > consnap_staging_size() / 2) {
            error_setg(errp, "the kernel cannot write-protect memory '%s'; "
                       "use anonymous memory or, from Linux 5.19, memfd, "
                       "tmpfs or hugetlbfs", rb->idstr);
            return false;
        }
    }
    return true;
}

static bool refresh_disks(Error **errp)
{
    for (BlockBackend *blk = NULL; (blk = blk_all_next(blk));) {
        g_autofree char *name = NULL;
        ConsnapRegion *r;

        if (!is_guest_disk(blk) || find_region(NULL, blk)) {
            continue;
        }
        name = disk_name(blk);
        if (!consnap_check_disk(blk, name, errp)) {
            return false;
        }

        r = consnap_region_new(CONSNAP_REGION_KIND_DISK, name,
                               consnap_compat_disk_size(blk),
                               CONSNAP_CLUSTER_SIZE);
        r->blk = blk;
        r->node_name = g_strdup(consnap_compat_image_node(blk));
        consnap_disk_watch(r);
        add_region(r);
    }
    return true;
}

static int list_device(Object *obj, void *opaque)
{
    DeviceState *dev = (DeviceState *)object_dynamic_cast(obj, TYPE_DEVICE);

    if (dev && dev->realized) {
        g_autofree char *address = qdev_get_dev_path(dev);

        QAPI_LIST_PREPEND(devices, g_strjoin(" at ", object_get_typename(obj),
                                             address, NULL));
    }
    return 0;
}

/* Between epochs.  A new region starts wholly dirty. */
bool consnap_layout_refresh(Error **errp)
{
    ConsnapRegion *r;

    if (devices_changed) {
        if (!consnap_check_devices(errp)) {
            /* Such a device writes behind the back of the dirty bitmaps. */
            consnap_before_load();
            return false;
        }
        g_clear_pointer(&devices, qapi_free_strList);
        object_child_foreach_recursive(qdev_get_machine(), list_device, NULL);
        devices_changed = false;
    }

    CONSNAP_FOREACH_REGION(r) {
        if (!r->gone && is_stale(r)) {
            consnap_lock();
            consnap_layout_drop_locked(r);
            consnap_unlock();
        }
    }
    free_gone_regions();
    return refresh_ram(errp) && refresh_disks(errp);
}

static bool layout_is_current(void)
{
    ConsnapRegion *r;
    RAMBlock *rb;

    CONSNAP_FOREACH_REGION(r) {
        if (r->gone || is_stale(r)) {
            return false;
        }
    }
    for (BlockBackend *blk = NULL; (blk = blk_all_next(blk));) {
        if (is_guest_disk(blk) && !find_region(NULL, blk)) {
            return false;
        }
    }

    RCU_READ_LOCK_GUARD();
    RAMBLOCK_FOREACH(rb) {
        if (qemu_ram_is_migratable(rb) && !find_region(rb, NULL)) {
            return false;
        }
    }
    return !devices_changed;
}

/* Abandon the epoch if the machine is not as it was at its start. */
bool consnap_layout_check(void)
{
    Error *err = NULL;

    if (layout_is_current()) {
        return true;
    }
    error_setg(&err, "the VM's memory, disks or devices changed");
    consnap_abandon(CONSNAP_OUTCOME_LAYOUT_CHANGED, err);
    return false;
}

ConsnapMachine *consnap_layout_describe(void)
{
    ConsnapMachine *machine = g_new0(ConsnapMachine, 1);
    ConsnapRegionInfoList **tail = &machine->regions;
    ConsnapRegion *r;

    machine->type = g_strdup(MACHINE_GET_CLASS(current_machine)->name);
    machine->section_footers = migrate_get_current()->send_section_footer;
    machine->devices = QAPI_CLONE(strList, devices);

    CONSNAP_FOREACH_REGION(r) {
        ConsnapRegionInfo *info = g_new(ConsnapRegionInfo, 1);

        *info = (ConsnapRegionInfo) {
            .kind = r->kind,
            .name = g_strdup(r->name),
            .size = r->size,
            .unit_size = r->unit_size,
            .read_only = r->blk && !r->gone && !blk_is_writable(r->blk),
        };
        QAPI_LIST_APPEND(tail, info);
    }
    return machine;
}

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
#include "handlers.h"
#include "layout.h"
#include "region.h"
#include "state.h"
#include "support.h"

/* Whether devices have come or gone unchecked.  Guarded by the BQL. */
static bool devices_changed = true;
static strList *devices;

void consnap_before_load(void)
{
    ConsnapRegion *r;

    consnap_yield_ram();
    consnap_lock();
    CONSNAP_FOREACH_REGION(r) {
        consnap_region_drop_locked(r);
    }
    consnap_unlock();
}

void consnap_layout_forget(void)
{
    consnap_before_load();
    consnap_regions_free_gone();
}

static void device_changed(DeviceListener *listener, DeviceState *dev)
{
    devices_changed = true;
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

static bool refresh_devices(Error **errp)
{
    static DeviceListener listener;

    if (!listener.realize) {
        listener.realize = listener.unrealize = device_changed;
        device_listener_register(&listener);
    }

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
    return true;
}

bool consnap_layout_refresh(Error **errp)
{
    ConsnapRegion *r;

    if (!refresh_devices(errp)) {
        return false;
    }

    CONSNAP_FOREACH_REGION(r) {
        if (!r->gone && r->ops->is_stale(r)) {
            consnap_lock();
            consnap_region_drop_locked(r);
            consnap_unlock();
        }
    }
    consnap_regions_free_gone();

    CONSNAP_FOREACH_HANDLER(h, add_regions) {
        if (!h->add_regions(errp)) {
            return false;
        }
    }
    return true;
}

static bool layout_is_current(void)
{
    ConsnapRegion *r;

    CONSNAP_FOREACH_REGION(r) {
        if (r->gone || r->ops->is_stale(r)) {
            return false;
        }
    }
    CONSNAP_FOREACH_HANDLER(h, has_all_regions) {
        if (!h->has_all_regions()) {
            return false;
        }
    }
    return !devices_changed;
}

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

static ConsnapMachine *describe(bool only_followers)
{
    ConsnapMachine *machine = g_new0(ConsnapMachine, 1);
    ConsnapRegionInfoList **tail = &machine->regions;
    ConsnapRegion *r;

    machine->type = g_strdup(MACHINE_GET_CLASS(current_machine)->name);
    machine->section_footers = migrate_get_current()->send_section_footer;
    machine->devices = QAPI_CLONE(strList, devices);

    CONSNAP_FOREACH_REGION(r) {
        ConsnapRegionInfo *info;

        if (only_followers && (r->gone || !r->ops->can_follow(r))) {
            continue;
        }
        info = g_new(ConsnapRegionInfo, 1);
        *info = (ConsnapRegionInfo) {
            .kind = r->ops->kind,
            .name = g_strdup(r->name),
            .size = r->size,
            .unit_size = r->unit_size,
            .read_only = !r->gone && r->ops->is_read_only &&
                         r->ops->is_read_only(r),
        };
        QAPI_LIST_APPEND(tail, info);
    }
    return machine;
}

ConsnapMachine *consnap_layout_describe(void)
{
    return describe(false);
}

ConsnapMachine *consnap_layout_describe_followers(void)
{
    return describe(true);
}

/*
 * Continuous snapshots: keeping new requests from a virtio disk
 *
 * SPDX-License-Identifier: GPL-2.0-or-later
 */

#include "qemu/osdep.h"
#include "hw/scsi/scsi.h"
#include "hw/virtio/virtio-bus.h"
#include "hw/virtio/virtio.h"
#include "migration/consnap.h"
#include "qemu/lockable.h"
#include "standard-headers/linux/virtio_balloon.h"
#include "standard-headers/linux/virtio_ids.h"
#include "compat.h"
#include "hold.h"

typedef struct Hold {
    /* Only compared: either may be gone. */
    BlockBackend *blk;
    VirtIODevice *vdev;
    bool held;
    QLIST_ENTRY(Hold) next;
} Hold;

/* I/O threads read these.  Changed under both this lock and the BQL. */
static QemuMutex lock;
static QLIST_HEAD(, Hold) holds;
static bool all_held;
static bool any_held;           /* also atomic */

/* Whether a request may be waiting for a hold that has ended.  BQL. */
static bool released;

static void __attribute__((constructor)) consnap_init_holds(void)
{
    qemu_mutex_init(&lock);
}

static bool is_storage(VirtIODevice *vdev)
{
    return vdev->device_id == VIRTIO_ID_BLOCK ||
           vdev->device_id == VIRTIO_ID_SCSI;
}

/*
 * Disks are at rest already.  The others work only in the main loop, where the
 * pause runs, and a kick that they have yet to see is repeated after a load.
 * A NIC must stop to give up the packets that it has taken.
 */
bool consnap_leaves_running(VirtIODevice *vdev)
{
    if (!consnap_is_brief_pause() || vdev->vhost_started) {
        return false;
    }
    switch (vdev->device_id) {
    case VIRTIO_ID_BALLOON:
        return !virtio_vdev_has_feature(vdev, VIRTIO_BALLOON_F_FREE_PAGE_HINT);
    case VIRTIO_ID_CONSOLE:
    case VIRTIO_ID_GPU:
    case VIRTIO_ID_INPUT:
    case VIRTIO_ID_RNG:
        return true;
    default:
        return is_storage(vdev);
    }
}

/* Without ioeventfd, a restored device would not look into its ring. */
static VirtIODevice *as_holdable(Object *obj)
{
    VirtIODevice *vdev =
        (VirtIODevice *)object_dynamic_cast(obj, TYPE_VIRTIO_DEVICE);

    return vdev && DEVICE(vdev)->realized && is_storage(vdev) &&
           virtio_device_ioeventfd_enabled(vdev) ? vdev : NULL;
}

static VirtIODevice *holder_of(BlockBackend *blk)
{
    DeviceState *dev = blk_get_attached_dev(blk);

    if (object_dynamic_cast(OBJECT(dev), TYPE_SCSI_DEVICE) && dev->parent_bus) {
        dev = dev->parent_bus->parent;
    }
    return as_holdable(OBJECT(dev));
}

bool consnap_can_hold(BlockBackend *blk)
{
    return holder_of(blk);
}

static Hold *find_hold(BlockBackend *blk)
{
    Hold *hold;

    QLIST_FOREACH(hold, &holds, next) {
        if (hold->blk == blk) {
            break;
        }
    }
    return hold;
}

void consnap_hold_set(BlockBackend *blk, bool held)
{
    Hold *hold = find_hold(blk);

    QEMU_LOCK_GUARD(&lock);
    if (!hold) {
        hold = g_new0(Hold, 1);
        hold->blk = blk;
        QLIST_INSERT_HEAD(&holds, hold, next);
    }
    released |= hold->held && !held;
    hold->vdev = holder_of(blk);
    hold->held = held && hold->vdev;
}

void consnap_hold_forget(BlockBackend *blk)
{
    Hold *hold = find_hold(blk);

    QEMU_LOCK_GUARD(&lock);
    if (hold) {
        released |= hold->held;
        QLIST_REMOVE(hold, next);
        g_free(hold);
    }
}

bool consnap_holds_requests(VirtIODevice *vdev)
{
    bool has_disks = false;
    Hold *hold;

    if (!qatomic_read(&any_held) || !is_storage(vdev)) {
        return false;
    }

    QEMU_LOCK_GUARD(&lock);
    QLIST_FOREACH(hold, &holds, next) {
        if (hold->vdev == vdev && !hold->held) {
            return false;
        }
        has_disks |= hold->vdev == vdev;
    }
    return has_disks || all_held;
}

bool consnap_parks_request(SCSIRequest *req)
{
    Hold *hold;

    /* Only reads and writes can be saved before they have started. */
    if (!qatomic_read(&any_held) || !req->ops->save_request) {
        return false;
    }

    QEMU_LOCK_GUARD(&lock);
    hold = find_hold(req->dev->conf.blk);
    req->retry = hold && hold->held;
    return req->retry;
}

static VirtioBusState *bus_of(VirtIODevice *vdev)
{
    return VIRTIO_BUS(qdev_get_parent_bus(DEVICE(vdev)));
}

void consnap_kick_queues(VirtIODevice *vdev)
{
    for (int i = 0; i < virtio_get_num_queues(vdev); i++) {
        virtio_queue_notify(vdev, i);
    }
}

static int kick(Object *obj, void *opaque)
{
    VirtIODevice *vdev = as_holdable(obj);
    SCSIDevice *disk = (SCSIDevice *)object_dynamic_cast(obj, TYPE_SCSI_DEVICE);

    if (vdev && bus_of(vdev)->ioeventfd_started) {
        consnap_kick_queues(vdev);
    } else if (disk && DEVICE(disk)->realized) {
        Hold *hold = find_hold(disk->conf.blk);

        if (!hold || !hold->held) {
            scsi_device_retry_requests(disk);
        }
    }
    return 0;
}

void consnap_hold_commit(bool all)
{
    bool any = all;
    Hold *hold;

    WITH_QEMU_LOCK_GUARD(&lock) {
        QLIST_FOREACH(hold, &holds, next) {
            any |= hold->held;
        }
        released |= all_held && !all;
        all_held = all;
        qatomic_set(&any_held, any);
    }
    smp_mb(); /* the hold is in force before requests are counted */

    /* A stopped device does the same for itself when it starts. */
    if (released && runstate_is_running()) {
        object_child_foreach_recursive(qdev_get_machine(), kick, NULL);
    }
    released = false;
}

static int sync_thread(Object *obj, void *opaque)
{
    if (object_dynamic_cast(obj, TYPE_IOTHREAD)) {
        AioContext *ctx = iothread_get_aio_context(IOTHREAD(obj));

        /* Twice, for the first may overtake a bottom half that is due. */
        consnap_compat_visit_context(ctx);
        consnap_compat_visit_context(ctx);
    }
    return 0;
}

void consnap_hold_sync_threads(void)
{
    object_child_foreach(object_get_objects_root(), sync_thread, NULL);
}

/* An interrupt that still waits in its eventfd would be in no saved state. */
void consnap_hold_flush_interrupts(void)
{
    Hold *hold;

    QLIST_FOREACH(hold, &holds, next) {
        VirtIODevice *vdev = holder_of(hold->blk);

        for (int i = 0; vdev && i < virtio_get_num_queues(vdev); i++) {
            VirtioBusState *bus = bus_of(vdev);
            EventNotifier *notifier =
                virtio_queue_get_guest_notifier(virtio_get_queue(vdev, i));

            if (notifier->initialized &&
                event_notifier_test_and_clear(notifier)) {
                VIRTIO_BUS_GET_CLASS(bus)->notify(BUS(bus)->parent,
                                                  virtio_queue_vector(vdev, i));
            }
        }
    }
}

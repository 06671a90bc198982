/*
 * Continuous snapshots: what cannot be captured exactly, and the remedy
 *
 * SPDX-License-Identifier: GPL-2.0-or-later
 */

#include "qemu/osdep.h"
#include "hw/block/flash.h"
#include "hw/boards.h"
#include "migration/consnap.h"
#include "migration/misc.h"
#include "net/net.h"
#include "qapi/error.h"
#include "compat.h"
#include "gap.h"
#include "half-rewound.h"
#include "record.h"
#include "support.h"

#define WRITES_RAM  "writes to guest memory from outside QEMU"
#define WRITES_DISK "writes to its disk past QEMU's block layer"
#define LOSES_REQUEST "cannot be saved in the middle of a request"

static const struct {
    const char *type_prefix;
    const char *cause;
    const char *remedy;
} refused_devices[] = {
    { "vfio-", WRITES_RAM, "use an emulated or virtio device" },
    { "vhost-user-", WRITES_RAM, "use the virtio device in QEMU" },
    { "vhost-vdpa-", WRITES_RAM, "use the virtio device in QEMU" },
    { "ivshmem-", WRITES_RAM, "remove it" },
    { "x-pci-proxy-dev", WRITES_RAM, "emulate the device in QEMU" },
    { "vhost-scsi", WRITES_DISK, "use virtio-scsi" },
    { "scsi-block", WRITES_DISK, "use scsi-hd" },
    { "scsi-generic", WRITES_DISK, "use scsi-hd" },
    { "lsi53c8", LOSES_REQUEST, "use virtio-scsi" },
    { "am53c974", LOSES_REQUEST, "use virtio-scsi" },
    { "dc390", LOSES_REQUEST, "use virtio-scsi" },
};

static int check_device(Object *obj, void *errp)
{
    const char *type = object_get_typename(obj);

    if (!object_dynamic_cast(obj, TYPE_DEVICE)) {
        return 0;
    }
    for (int i = 0; i < ARRAY_SIZE(refused_devices); i++) {
        if (g_str_has_prefix(type, refused_devices[i].type_prefix)) {
            error_setg(errp, "device %s %s; %s", type,
                       refused_devices[i].cause, refused_devices[i].remedy);
            return -1;
        }
    }
    return 0;
}

static void check_nic(NICState *nic, void *opaque)
{
    NetClientState *peer = qemu_get_queue(nic)->peer;
    Error **errp = opaque;

    if (!*errp && peer && (peer->info->type == NET_CLIENT_DRIVER_VHOST_USER ||
                           peer->info->type == NET_CLIENT_DRIVER_VHOST_VDPA)) {
        error_setg(errp, "the %s network backend '%s' " WRITES_RAM "; use a "
                   "tap backend, with or without vhost-net",
                   NetClientDriver_str(peer->info->type), peer->name);
    }
}

bool consnap_check_devices(Error **errp)
{
    ERRP_GUARD();

    if (!object_child_foreach_recursive(qdev_get_machine(), check_device,
                                        errp)) {
        qemu_foreach_nic(check_nic, errp);
    }
    return !*errp;
}

static GHashTable *unshared_serials;

void consnap_set_unshared(const strList *serials)
{
    g_clear_pointer(&unshared_serials, g_hash_table_unref);
    unshared_serials = g_hash_table_new_full(g_str_hash, g_str_equal, g_free,
                                             NULL);
    for (; serials; serials = serials->next) {
        g_hash_table_add(unshared_serials, g_strdup(serials->value));
    }
}

static bool is_known_unshared(Object *dev)
{
    g_autofree char *serial = object_property_get_str(dev, "serial", NULL);

    return serial && g_hash_table_contains(unshared_serials, serial);
}

static bool allows_encrypted;

void consnap_allow_encrypted(bool allow)
{
    allows_encrypted = allow;
}

bool consnap_check_disk(BlockBackend *blk, const char *name, Error **errp)
{
    Object *dev = OBJECT(blk_get_attached_dev(blk));
    uint64_t perm, shared;

    if (!allows_encrypted && consnap_compat_is_encrypted(blk)) {
        error_setg(errp, "disk '%s' is encrypted, and would be stored in "
                   "clear; use an encrypted store, or detach it", name);
        return false;
    }
    blk_get_perm(blk, &perm, &shared);
    /* A flash device lets others write, but never reads what they wrote. */
    if ((perm & shared & BLK_PERM_WRITE) &&
        !object_dynamic_cast(dev, TYPE_PFLASH_CFI01) &&
        !is_known_unshared(dev)) {
        error_setg(errp, "disk '%s' is shared, so others may write to it "
                   "unseen; detach it, or turn share-rw (libvirt's "
                   "<shareable/>) off", name);
        return false;
    }
    return true;
}

bool consnap_check_machine(Error **errp)
{
    Error *blocker = NULL;

    if (current_machine->cgs) {
        error_setg(errp, "a confidential guest's memory cannot be read; run "
                   "the guest without memory encryption");
        return false;
    }
    if (!kvm_enabled() && !tcg_enabled()) {
        error_setg(errp, "this accelerator keeps no dirty log that can be "
                   "used; run the guest under KVM or TCG");
        return false;
    }
    if (icount_enabled()) {
        error_setg(errp, "the guest's clock counts instructions; run it "
                   "without -icount");
        return false;
    }
    if (qemu_real_host_page_size() != CONSNAP_PAGE_SIZE ||
        TARGET_PAGE_SIZE != CONSNAP_PAGE_SIZE) {
        error_setg(errp, "the host's or the guest's pages are not of 4 KiB; "
                   "use an x86 host and guest");
        return false;
    }
    if (migrate_ignore_shared()) {
        error_setg(errp, "points would not load without the x-ignore-shared "
                   "migration capability; turn it off");
        return false;
    }
    /* A rewind blocks migration itself, and began with no other blocker. */
    if (!consnap_is_half_rewound() && !qatomic_read(&consnap_gaps.is_open) &&
        migration_is_blocked(&blocker)) {
        error_setg(errp, "the VM's state cannot be saved (%s); remove what "
                   "blocks migration", error_get_pretty(blocker));
        error_free(blocker);
        return false;
    }
    return true;
}

/*
 * Unlike the checks above, this one passes by itself in time.  Points of a
 * dead guest would only push those of the living one out of the history, but
 * a rewind needs one to go back to.
 */
bool consnap_check_ready(bool for_rewind, Error **errp)
{
    RunState state = consnap_compat_runstate();

    if (consnap_compat_is_migrating()) {
        error_setg(errp, "the VM is being migrated, saved or loaded");
        return false;
    }

    switch (state) {
    case RUN_STATE_RUNNING:
    case RUN_STATE_PAUSED:
    case RUN_STATE_PRELAUNCH:
    case RUN_STATE_IO_ERROR:
        return for_rewind || consnap_may_run(errp);
    case RUN_STATE_GUEST_PANICKED:
    case RUN_STATE_INTERNAL_ERROR:
    case RUN_STATE_SHUTDOWN:
    case RUN_STATE_WATCHDOG:
        if (for_rewind) {
            return true;
        }
        /* fall through */
    default:
        error_setg(errp, "the VM is in state '%s'", RunState_str(state));
        return false;
    }
}

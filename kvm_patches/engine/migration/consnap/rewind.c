/*
 * Continuous snapshots: putting an earlier state into the running QEMU
 *
 * SPDX-License-Identifier: GPL-2.0-or-later
 */

#include "qemu/osdep.h"
#include "block/block_int.h"
#include "hw/acpi/vmgenid.h"
#include "hw/virtio/virtio.h"
#include "io/channel-buffer.h"
#include "io/channel-socket.h"
#include "migration/misc.h"
#include "migration/qemu-file.h"
#include "net/announce.h"
#include "net/net.h"
#include "qapi/error.h"
#include "qapi/qapi-commands-machine.h"
#include "qapi/qapi-commands-misc.h"
#include "qapi/qapi-events-block.h"
#include "qapi/qapi-events-machine.h"
#include "qemu/bswap.h"
#include "qemu/lockable.h"
#include "standard-headers/linux/virtio_ids.h"
#include "compat.h"
#include "fill.h"
#include "gap.h"
#include "half-rewound.h"
#include "hold.h"
#include "layout.h"
#include "main-loop.h"
#include "pause.h"
#include "record.h"
#include "region.h"
#include "rewind.h"
#include "support.h"

#define MAX_DEVICES_SIZE    (256 * MiB)

/* Whether nothing has been loaded into the devices since their reset.  BQL. */
static bool devices_are_reset;
/* Whether the guest has not run since a load.  BQL. */
static bool is_freshly_loaded;

/* Handed from the monitor to the save thread, which lends it the main loop */
static struct {
    QIOChannel *channel;
    bool resume, with_fill;
    GHashTable *gaps;           /* by region */
    RecordHeader header;
    uint8_t *payload;
    Error *err;
} load;

bool consnap_rewind_reset(Error **errp)
{
    if (runstate_is_running()) {
        error_setg(errp, "the guest is running");
        return false;
    }
    if (!consnap_check_ready(true, errp) || !consnap_half_rewound_set(errp)) {
        return false;
    }

    consnap_pause_keep();
    consnap_fill_cancel();
    if (runstate_needs_reset()) {
        runstate_set(RUN_STATE_PAUSED);
    }
    qemu_system_reset(SHUTDOWN_CAUSE_SNAPSHOT_LOAD);
    devices_are_reset = true;
    return true;
}

bool consnap_rewind_prepare_load(int fd, bool with_fill, Error **errp)
{
    if (!devices_are_reset) {
        error_setg(errp, "consnap-reset must come first");
        return false;
    }
    if (with_fill && consnap_fill_state() != CONSNAP_FILL_STATE_ARMED) {
        error_setg(errp, "consnap-fill must come first");
        return false;
    }
    load.with_fill = with_fill;
    load.channel = QIO_CHANNEL(qio_channel_socket_new_fd(fd, errp));
    return load.channel;
}

static bool check_units(ConsnapRegion *r, uint64_t first, uint64_t count)
{
    if (first >= r->units || count > r->units - first) {
        error_setg(&load.err, "a record reaches beyond '%s'", r->name);
    }
    return !load.err;
}

/* A NULL @data stands for zeroes. */
static bool write_units(ConsnapRegion *r, uint64_t first, uint64_t count,
                        const uint8_t *data)
{
    uint64_t offset = first * r->unit_size, bytes;
    int ret;

    if (!check_units(r, first, count)) {
        return false;
    }
    bytes = MIN(count * r->unit_size, r->size - offset);

    if (r->ops->is_read_only && r->ops->is_read_only(r)) {
        error_setg(&load.err, "cannot write to disk '%s', which QEMU has "
                   "opened read-only", r->name);
        return false;
    }
    ret = r->ops->write(r, offset, bytes, data);
    if (ret < 0) {
        error_setg_errno(&load.err, -ret, "cannot write to disk '%s'", r->name);
    }
    return ret >= 0;
}

static void write_data(ConsnapRegion *r, uint32_t count)
{
    const uint64_t *units = (const uint64_t *)load.payload;
    const uint8_t *data = (const uint8_t *)(units + count);

    for (uint32_t i = 0, run; i < count; i += run) {
        run = consnap_record_run(units + i, count - i);
        if (!write_units(r, le64_to_cpu(units[i]), run,
                         data + (size_t)i * r->unit_size)) {
            return;
        }
    }
}

static void write_zeroes(ConsnapRegion *r, uint32_t count)
{
    const uint64_t *runs = (const uint64_t *)load.payload;

    for (; count; count--, runs += 2) {
        if (!write_units(r, le64_to_cpu(runs[0]), le64_to_cpu(runs[1]), NULL)) {
            return;
        }
    }
}

/* The gap stays shut until all else is written. */
static void note_absent(ConsnapRegion *r, uint32_t count)
{
    const uint64_t *runs = (const uint64_t *)load.payload;
    ConsnapGap *gap = g_hash_table_lookup(load.gaps, r);

    if (!gap && !r->ops->can_follow(r)) {
        error_setg(&load.err, "'%s' cannot follow the guest", r->name);
        return;
    }
    if (!gap) {
        gap = r->ops->new_gap(r);
        g_hash_table_insert(load.gaps, r, gap);
    }
    QEMU_LOCK_GUARD(&consnap_gaps.lock);
    for (; count && check_units(r, le64_to_cpu(runs[0]), le64_to_cpu(runs[1]));
         count--, runs += 2) {
        consnap_set_add(gap->absent, le64_to_cpu(runs[0]),
                        le64_to_cpu(runs[1]));
    }
}

static void write_record(void)
{
    uint64_t count = load.header.count, length = load.header.length;
    uint32_t index = 0;
    ConsnapRegion *r;

    CONSNAP_FOREACH_REGION(r) {
        if (index++ == load.header.region) {
            break;
        }
    }

    if (r && load.header.type == RECORD_DATA &&
        length == count * (sizeof(uint64_t) + r->unit_size)) {
        write_data(r, count);
    } else if (r && load.header.type == RECORD_ZERO &&
               length == count * 2 * sizeof(uint64_t)) {
        write_zeroes(r, count);
    } else if (r && load.header.type == RECORD_ABSENT && load.with_fill &&
               length == count * 2 * sizeof(uint64_t)) {
        note_absent(r, count);
    } else {
        error_setg(&load.err, "a record is malformed");
    }
}

static int load_devices(void)
{
    QIOChannelBuffer *buffer = qio_channel_buffer_new(0);
    QEMUFile *f = qemu_file_new_input(QIO_CHANNEL(buffer));
    Object *generation = find_vmgenid_dev();
    int ret;

    /* Loading tells the guest, which then reseeds its random numbers. */
    if (generation) {
        qemu_uuid_generate(&((VmGenIdState *)generation)->guid);
    }

    buffer->data = g_steal_pointer(&load.payload);
    buffer->usage = buffer->capacity = load.header.length;
    devices_are_reset = false;
    ret = consnap_compat_load_devices(f);

    qemu_fclose(f);
    object_unref(OBJECT(buffer));
    return ret;
}

static void report_rx_filter(NICState *nic, void *opaque)
{
    NetClientState *nc = qemu_get_queue(nic);

    if (nc->info->query_rx_filter) {
        g_autofree char *path = object_get_canonical_path(nic->opaque);

        consnap_compat_send_rx_filter_changed(nc->name, path);
    }
}

/* A manager follows these by their events, and loading sends none. */
static void report_devices(void)
{
    g_autoptr(BalloonInfo) balloon = qmp_query_balloon(NULL);

    if (balloon) {
        qapi_event_send_balloon_change(balloon->actual);
    }
    for (BlockBackend *blk = NULL; (blk = blk_all_next(blk));) {
        if (blk_dev_has_tray(blk)) {
            g_autofree char *id = blk_get_attached_dev_id(blk);

            qapi_event_send_device_tray_moved(blk_name(blk), id,
                                              blk_dev_is_tray_open(blk));
        }
    }
    qemu_foreach_nic(report_rx_filter, NULL);
}

static int kick_display(Object *obj, void *opaque)
{
    VirtIODevice *vdev =
        (VirtIODevice *)object_dynamic_cast(obj, TYPE_VIRTIO_DEVICE);

    if (vdev && DEVICE(vdev)->realized && vdev->device_id == VIRTIO_ID_GPU) {
        consnap_kick_queues(vdev);
    }
    return 0;
}

static void wake_devices(void *opaque, bool running, RunState state)
{
    static AnnounceTimer announce_timer;

    if (!running || !is_freshly_loaded) {
        return;
    }
    is_freshly_loaded = false;
    /* virtio-gpu answers a kick in a bottom half, which no saved state has. */
    object_child_foreach_recursive(qdev_get_machine(), kick_display, NULL);
    /* No sooner, so that a copy's links can be cut before it claims a MAC. */
    qemu_announce_self(&announce_timer, migrate_announce_params());
}

static void wake_devices_at_start(void)
{
    static VMChangeStateEntry *entry;

    entry = entry ?: qemu_add_vm_change_state_handler(wake_devices, NULL);
    is_freshly_loaded = true;
}

static void finish_rewind(void)
{
    ConsnapRegion *r;
    int ret;

    /* The guest is about to believe that it flushed some of this long ago. */
    CONSNAP_FOREACH_REGION(r) {
        bool is_whole = !r->gone && !g_hash_table_contains(load.gaps, r);

        ret = is_whole && r->ops->flush ? r->ops->flush(r) : 0;
        if (ret < 0) {
            error_setg_errno(&load.err, -ret, "cannot flush disk '%s'",
                             r->name);
            return;
        }
    }

    /* The devices read their rings, so from here on an agent must serve. */
    if (load.with_fill && !consnap_fill_begin_trial(&load.err)) {
        return;
    }
    ret = load_devices();
    if (ret >= 0 && load.with_fill && !consnap_fill_end_trial(&load.err)) {
        return;
    }
    if (ret < 0) {
        error_setg(&load.err, "the devices refused their saved state; "
                   "QEMU's log says why");
        return;
    }

    consnap_half_rewound_clear();
    report_devices();
    wake_devices_at_start();
    if (load.resume) {
        qmp_cont(NULL);
    }
}

static void apply_record(void *opaque)
{
    if (!consnap_layout_check()) {
        error_setg(&load.err, "the VM's memory, disks or devices changed");
    } else if (load.header.type == RECORD_DEVICES) {
        finish_rewind();
    } else {
        write_record();
    }
}

static void drop_fill(void *opaque)
{
    consnap_fill_cancel();
    consnap_fill_disarm();
}

static bool read_record(void)
{
    RecordHeader *header = &load.header;

    if (qio_channel_read_all(load.channel, (char *)header, sizeof(*header),
                             &load.err) < 0) {
        return false;
    }
    consnap_record_to_cpu(header);
    if (header->length > (header->type == RECORD_DEVICES ?
                          MAX_DEVICES_SIZE : CONSNAP_MAX_LOAD_RECORD)) {
        error_setg(&load.err, "a record is too long");
        return false;
    }

    load.payload = g_realloc(load.payload, header->length);
    return !qio_channel_read_all(load.channel, (char *)load.payload,
                                 header->length, &load.err);
}

/* The devices' record is the last. */
ConsnapEpochEnd *consnap_run_load(bool resume)
{
    ConsnapEpochEnd *end = g_new0(ConsnapEpochEnd, 1);

    load.resume = resume;
    load.gaps = g_hash_table_new(NULL, NULL);
    while (read_record()) {
        consnap_in_main_loop(apply_record, NULL);
        if (load.err || load.header.type == RECORD_DEVICES) {
            break;
        }
    }

    if (load.err && load.with_fill) {
        consnap_in_main_loop(drop_fill, NULL);
    }
    g_clear_pointer(&load.gaps, g_hash_table_unref);

    end->counters = g_new0(ConsnapCounters, 1);
    end->outcome = load.err ? CONSNAP_OUTCOME_FAILED : CONSNAP_OUTCOME_COMPLETE;
    end->reason = g_strdup(load.err ? error_get_pretty(load.err) : "");
    g_clear_pointer(&load.err, error_free);
    g_clear_pointer(&load.payload, g_free);
    g_clear_pointer(&load.channel, object_unref);
    return end;
}

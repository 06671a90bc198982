/*
 * Continuous snapshots: all that differs between QEMU versions
 *
 * SPDX-License-Identifier: GPL-2.0-or-later
 */

#include "qemu/osdep.h"
#include "block/block_int.h"
#include "block/throttle-groups.h"
#include "migration/blocker.h"
#include "migration/misc.h"
#include "migration/savevm.h"
#include "qapi/error.h"
#include "qapi/qapi-commands-run-state.h"
#include "qapi/qapi-events-net.h"
#include "qemu/seqlock.h"
#include "compat.h"

#if CONSNAP_QEMU == 702
#include "exec/exec-all.h"
#include "softmmu/timers-state.h"

/* The block layer has a lock for each AioContext, and none for its graph. */
#define GRAPH_RDLOCK
#define GRAPH_RDLOCK_GUARD_MAINLOOP()
#define context_acquire(ctx)    aio_context_acquire(ctx)
#define context_release(ctx)    aio_context_release(ctx)
#else
#include "exec/cputlb.h"
#include "system/cpu-timers-internal.h"

#define context_acquire(ctx)    ((void)(ctx))
#define context_release(ctx)    ((void)(ctx))
#endif

void consnap_compat_stop_ticks(ConsnapTicks *ticks)
{
    ticks->ticks_offset = timers_state.cpu_ticks_offset;
    ticks->clock_offset = timers_state.cpu_clock_offset;
    cpu_disable_ticks();
}

void consnap_compat_catch_up_ticks(const ConsnapTicks *ticks)
{
    seqlock_write_lock(&timers_state.vm_clock_seqlock,
                       &timers_state.vm_clock_lock);
    timers_state.cpu_ticks_offset = ticks->ticks_offset;
    timers_state.cpu_clock_offset = ticks->clock_offset;
    timers_state.cpu_ticks_enabled = 1;
    seqlock_write_unlock(&timers_state.vm_clock_seqlock,
                         &timers_state.vm_clock_lock);
}

void consnap_compat_save_header(QEMUFile *f)
{
#if CONSNAP_QEMU == 702
    qemu_savevm_state_header(f);
#else
    /* An internal snapshot leaves its description behind, which would grow. */
    MigrationState *s = migrate_get_current();
    JSONWriter *description = g_steal_pointer(&s->vmdesc);

    qemu_savevm_state_header(f);
    s->vmdesc = description;
#endif
}

int consnap_compat_load_devices(QEMUFile *f)
{
    /* This guard against a TSC that runs backwards would undo the rewind's. */
    timers_state.cpu_ticks_prev = 0;
    cpu_synchronize_all_pre_loadvm();
    return qemu_load_device_state(f);
}

/* Takes *@reason, and sets it to NULL on failure. */
bool consnap_compat_block_migration(Error **reason, Error **errp)
{
#if CONSNAP_QEMU == 702
    if (migrate_add_blocker_internal(*reason, errp) < 0) {
        g_clear_pointer(reason, error_free);
    }
#else
    migrate_add_blocker_internal(reason, errp);
#endif
    return *reason;
}

void consnap_compat_unblock_migration(Error **reason)
{
#if CONSNAP_QEMU == 702
    migrate_del_blocker(*reason);
    g_clear_pointer(reason, error_free);
#else
    migrate_del_blocker(reason);
#endif
}

void consnap_compat_send_rx_filter_changed(const char *name, const char *path)
{
#if CONSNAP_QEMU == 702
    qapi_event_send_nic_rx_filter_changed(true, name, path);
#else
    qapi_event_send_nic_rx_filter_changed(name, path);
#endif
}

RunState consnap_compat_runstate(void)
{
    g_autoptr(StatusInfo) info = qmp_query_status(NULL);

    return info->status;
}

bool consnap_compat_is_migrating(void)
{
    MigrationState *s = migrate_get_current();
#if CONSNAP_QEMU == 702
    bool running = migration_is_running(s->state);
#else
    bool running = migration_is_running();
#endif

    /* A migration that has ended still owns the dirty log until its cleanup. */
    return running || s->to_dst_file || s->migration_thread_running ||
           migration_in_incoming_postcopy();
}

bool consnap_compat_dirty_log_start(Error **errp)
{
#if CONSNAP_QEMU == 702
    memory_global_dirty_log_start(GLOBAL_DIRTY_CONSNAP);
    return true;
#else
    return memory_global_dirty_log_start(GLOBAL_DIRTY_CONSNAP, errp);
#endif
}

void consnap_compat_dirty_log_sync(bool vcpus_stopped)
{
#if CONSNAP_QEMU == 702
    memory_global_dirty_log_sync();
#else
    memory_global_dirty_log_sync(vcpus_stopped);
#endif
}

void consnap_compat_tlb_reset_dirty(CPUState *cpu)
{
#ifdef CONFIG_TCG
    tlb_reset_dirty(cpu, 0, RAM_ADDR_MAX);
#endif
}

bool consnap_compat_is_ram_locked(void)
{
#if CONSNAP_QEMU == 702
    return enable_mlock;
#else
    return should_mlock(mlock_state);
#endif
}

off_t consnap_compat_ram_file_offset(RAMBlock *rb)
{
#if CONSNAP_QEMU == 702
    return 0;
#else
    return rb->fd_offset;
#endif
}

bool consnap_compat_get_registers(CPUState *cpu)
{
#if !defined(CONFIG_KVM)
    return false;
#elif CONSNAP_QEMU == 702
    return kvm_arch_get_registers(cpu) >= 0;
#else
    return kvm_arch_get_registers(cpu, NULL) >= 0;
#endif
}

int64_t consnap_compat_disk_size(BlockBackend *blk)
{
    /* The cached size: asking the storage could block the main loop. */
    return blk_bs(blk)->total_sectors * BDRV_SECTOR_SIZE;
}

const char *consnap_compat_image_node(BlockBackend *blk)
{
    GRAPH_RDLOCK_GUARD_MAINLOOP();

    return bdrv_get_node_name(bdrv_skip_filters(blk_bs(blk)));
}

static bool GRAPH_RDLOCK node_is_encrypted(BlockDriverState *bs)
{
    BdrvChild *child;

    /* librbd decrypts by itself, and the node does not say so. */
    if (bs->encrypted ||
        (bs->options && qdict_haskey(bs->options, "encrypt.format"))) {
        return true;
    }
    QLIST_FOREACH(child, &bs->children, next) {
        if (node_is_encrypted(child->bs)) {
            return true;
        }
    }
    return false;
}

bool consnap_compat_is_encrypted(BlockBackend *blk)
{
    GRAPH_RDLOCK_GUARD_MAINLOOP();

    return node_is_encrypted(blk_bs(blk));
}

bool consnap_compat_has_block_job(BlockBackend *blk)
{
    GRAPH_RDLOCK_GUARD_MAINLOOP();

    return bdrv_op_is_blocked(blk_bs(blk), BLOCK_OP_TYPE_MIRROR_SOURCE, NULL);
}

void consnap_compat_drain(BlockBackend *blk)
{
    AioContext *ctx = blk_get_aio_context(blk);

    context_acquire(ctx);
    blk_drain(blk);
    context_release(ctx);
}

bool consnap_compat_is_drained(BlockBackend *blk)
{
    return qatomic_read(&blk_bs(blk)->quiesce_counter);
}

void consnap_compat_lift_limits(BlockBackend *blk, bool lift)
{
    ThrottleGroupMember *tgm = &blk_get_public(blk)->throttle_group_member;
    AioContext *ctx = blk_get_aio_context(blk);

    if (!lift) {
        qatomic_dec(&tgm->io_limits_disabled);
    } else if (!qatomic_fetch_inc(&tgm->io_limits_disabled)) {
        context_acquire(ctx);
        throttle_group_restart_tgm(tgm);
        context_release(ctx);
    }
}

static void do_nothing(void *opaque)
{
}

void consnap_compat_visit_context(AioContext *ctx)
{
    context_acquire(ctx);
    aio_wait_bh_oneshot(ctx, do_nothing, NULL);
    context_release(ctx);
}

int consnap_compat_write(BlockBackend *blk, int64_t offset, int64_t bytes,
                         const void *data)
{
    AioContext *ctx = blk_get_aio_context(blk);
    int ret;

    context_acquire(ctx);
    ret = data ? blk_pwrite(blk, offset, bytes, data, 0)
               : blk_pwrite_zeroes(blk, offset, bytes, BDRV_REQ_MAY_UNMAP);
    context_release(ctx);
    return ret;
}

int consnap_compat_flush(BlockBackend *blk)
{
    AioContext *ctx = blk_get_aio_context(blk);
    int ret;

    context_acquire(ctx);
    ret = blk_flush(blk);
    context_release(ctx);
    return ret;
}

bool coroutine_fn consnap_compat_co_is_hole(BlockBackend *blk, int64_t offset,
                                            int64_t bytes, int64_t *length)
{
#if CONSNAP_QEMU == 702
    int status = bdrv_block_status_above(blk_bs(blk), NULL, offset, bytes,
                                         length, NULL, NULL);
#else
    int status = blk_co_block_status_above(blk, NULL, offset, bytes, length,
                                           NULL, NULL);
#endif

    if (status < 0) {
        *length = 0;
    }
    return status >= 0 && (status & BDRV_BLOCK_ZERO);
}

/*
 * Continuous snapshots: RAM's part in an epoch: a region for each RAM block
 *
 * SPDX-License-Identifier: GPL-2.0-or-later
 */

#include "qemu/osdep.h"
#include "hw/core/cpu.h"
#include "migration/consnap.h"
#include "qapi/error.h"
#include "compat.h"
#include "dirty-log.h"
#include "gap-ram.h"
#include "pages.h"
#include "ram.h"
#include "record.h"
#include "rounds.h"
#include "staging.h"
#include "state.h"
#include "userfault.h"

#define FOREACH_RAM(r)  CONSNAP_FOREACH_LIVE(r, CONSNAP_REGION_KIND_RAM)

/* Constant while an agent is attached */
static ConsnapOptions options;
static bool has_userfault;

/* Guarded by the engine's lock */
static GHashTable *vcpu_threads;

/* Call with the BQL or the engine's lock held. */
static ConsnapRam *find_ram(RAMBlock *rb)
{
    ConsnapRegion *r;

    FOREACH_RAM(r) {
        if (consnap_ram(r)->rb == rb) {
            return consnap_ram(r);
        }
    }
    return NULL;
}

static bool ram_is_stale(ConsnapRegion *r)
{
    RAMBlock *rb = consnap_ram(r)->rb;

    return !qemu_ram_is_migratable(rb) || strcmp(r->name, rb->idstr);
}

/* Not in an epoch, for this drops the protection of all pages. */
static void stop_catching_locked(ConsnapRam *ram)
{
    if (ram->catches_missing) {
        consnap_missing_release(ram->host, ram->region.size);
        ram->catches_missing = false;
        ram->registered = consnap_wp_register(ram->host, ram->region.size);
    }
}

/* A block with a gap stays registered, or its absent pages would be zeroes. */
static void unregister_locked(ConsnapRam *ram)
{
    if (ram->registered) {
        consnap_pages_unprotect_locked(&ram->region, 0, ram->region.units);
        stop_catching_locked(ram);
        if (!consnap_gap_exists(ram->rb)) {
            consnap_wp_unregister(ram->host, ram->region.size);
        }
        ram->registered = false;
    }
}

static void ram_drop_locked(ConsnapRegion *r)
{
    consnap_merging_allow(&consnap_ram(r)->merging);
    unregister_locked(consnap_ram(r));
}

static void ram_finalize(ConsnapRegion *r)
{
    ConsnapRam *ram = consnap_ram(r);

    consnap_merging_destroy(&ram->merging);
    consnap_set_free(ram->exposed);
    consnap_unit_array_free(r, sizeof(*ram->hashes), ram->hashes);
}

/* Not under the engine's lock, because a page may still be protected. */
static int ram_write(ConsnapRegion *r, uint64_t offset, uint64_t bytes,
                     const void *data)
{
    ConsnapRam *ram = consnap_ram(r);

    if (data) {
        memcpy(ram->host + offset, data, bytes);
    } else {
        memset(ram->host + offset, 0, bytes);
    }
    memory_region_set_dirty(ram->rb->mr, offset, bytes);
    return 0;
}

static void *ram_owner(ConsnapRegion *r)
{
    return consnap_ram(r)->rb;
}

static bool ram_can_follow(ConsnapRegion *r)
{
    return consnap_ram(r)->registered &&
           consnap_ram_can_follow(consnap_ram(r)->rb);
}

static void ram_filled(RAMBlock *rb)
{
    ConsnapRam *ram;

    consnap_lock();
    ram = find_ram(rb);
    if (ram && ram->registered) {
        ram->catches_missing = true;
        if (consnap_phase_locked() == CONSNAP_PHASE_IDLE) {
            stop_catching_locked(ram);
        }
    } else {
        consnap_missing_release(rb->host, rb->used_length);
    }
    consnap_unlock();
    consnap_userfault_close();
}

static ConsnapGap *ram_new_gap(ConsnapRegion *r)
{
    return consnap_ram_gap_new(r, consnap_ram(r)->rb, ram_filled);
}

static const ConsnapRegionOps ram_ops = {
    .kind = CONSNAP_REGION_KIND_RAM,
    .unit_size = CONSNAP_PAGE_SIZE,
    .instance_size = sizeof(ConsnapRam),
    .save_some_locked = consnap_pages_save_some_locked,
    .unguard_locked = consnap_pages_unprotect_locked,
    .is_stale = ram_is_stale,
    .drop_locked = ram_drop_locked,
    .finalize = ram_finalize,
    .write = ram_write,
    .owner = ram_owner,
    .can_follow = ram_can_follow,
    .new_gap = ram_new_gap,
};

static void handle_fault(uint8_t *address, int thread_id)
{
    ConsnapRegion *r;

    /* A block that is gone was unprotected, which woke its writers. */
    consnap_lock();
    FOREACH_RAM(r) {
        ConsnapRam *ram = consnap_ram(r);

        if (address >= ram->host && address < ram->host + r->size) {
            consnap_pages_fault_locked(
                ram, (address - ram->host) / r->unit_size,
                g_hash_table_contains(vcpu_threads,
                                      GINT_TO_POINTER(thread_id)));
            break;
        }
    }
    consnap_unlock();
}

void consnap_before_ram_discard(RAMBlock *rb, uint64_t start, size_t length)
{
    ConsnapRam *ram;

    consnap_ram_gap_discard(rb, start, length);
    consnap_lock();
    ram = find_ram(rb);
    if (ram) {
        /*
         * The log is collected under the BQL, and so after the discard.  From
         * dirty_bitmap the old bytes could be copied before it.
         */
        consnap_dirty_log_mark(rb, start, length);
        if (consnap_phase_locked() == CONSNAP_PHASE_SAVE &&
            !ram->skip_copy_on_write) {
            consnap_counters_locked()->discard +=
                consnap_pages_save_locked(ram, start / CONSNAP_PAGE_SIZE,
                                          length / CONSNAP_PAGE_SIZE,
                                          CONSNAP_QUEUE_URGENT);
        }
    }
    consnap_unlock();
}

/* A new mapping is empty, and unknown to userfaultfd. */
void consnap_before_ram_remap(RAMBlock *rb)
{
    ConsnapRam *ram = find_ram(rb);

    if (ram) {
        consnap_lock();
        consnap_region_drop_locked(&ram->region);
        consnap_unlock();
    }
}

void consnap_yield_ram(void)
{
    ConsnapRegion *r;

    consnap_lock();
    consnap_abandon_locked(CONSNAP_OUTCOME_BUSY,
                           "the VM is being migrated, saved or loaded");
    FOREACH_RAM(r) {
        consnap_region_drop_locked(r);
    }
    consnap_unlock();
    consnap_dirty_log_stop();
}

static void ram_removed(RAMBlockNotifier *n, void *host, size_t size,
                        size_t other_size)
{
    ConsnapRegion *r;

    consnap_ram_gap_remove(host);
    consnap_lock();
    FOREACH_RAM(r) {
        if (consnap_ram(r)->host == host) {
            consnap_region_drop_locked(r);
        }
    }
    consnap_unlock();
}

/* Devices reload their ROMs and clear their own RAM without logging it. */
static void machine_reset(void *opaque)
{
    ConsnapRegion *r;

    FOREACH_RAM(r) {
        RAMBlock *rb = consnap_ram(r)->rb;

        if (!object_dynamic_cast(memory_region_owner(rb->mr),
                                 TYPE_MEMORY_BACKEND)) {
            consnap_dirty_log_mark(rb, 0, r->size);
        }
    }
}

static bool ram_attach(const ConsnapOptions *wanted, Error **errp)
{
    static RAMBlockNotifier notifier = {
        .ram_block_removed = ram_removed,
        .ram_block_resized = ram_removed,
    };
    static const ConsnapFaultHandlers faults = {
        .write = handle_fault,
        .missing = consnap_ram_gap_fault,
    };

    if (!vcpu_threads) {
        vcpu_threads = g_hash_table_new(NULL, NULL);
        ram_block_notifier_add(&notifier);
        qemu_register_reset(machine_reset, NULL);
    }
    options = *wanted;
    has_userfault = consnap_userfault_open(options.userfaultfd_device, &faults,
                                           errp);
    return has_userfault;
}

static void ram_detach(void)
{
    ConsnapRegion *r;
    bool is_kept_open;

    consnap_lock();
    is_kept_open = consnap_userfault_is_catching();
    FOREACH_RAM(r) {
        ConsnapRam *ram = consnap_ram(r);

        consnap_merging_allow(&ram->merging);
        /* Or else closing does this, without the lock. */
        if (is_kept_open) {
            unregister_locked(ram);
        }
        ram->registered = false;
    }
    consnap_unlock();
    if (has_userfault) {
        has_userfault = false;
        consnap_userfault_close();
    }
}

static ConsnapRam *add_ram(RAMBlock *rb)
{
    ConsnapRam *ram = consnap_region_new(&ram_ops, rb->idstr, rb->used_length);

    ram->rb = rb;
    ram->host = rb->host;
    ram->granule = rb->page_size / CONSNAP_PAGE_SIZE;
    ram->exposed = consnap_set_new(ram->region.units);
    ram->hashes = consnap_unit_array_new(&ram->region, sizeof(*ram->hashes));
    consnap_merging_init(&ram->merging, rb);
    consnap_region_add(&ram->region);
    return ram;
}

static bool ram_add_regions(Error **errp)
{
    uint64_t unprotected = 0;
    RAMBlock *rb;

    RCU_READ_LOCK_GUARD();
    RAMBLOCK_FOREACH(rb) {
        ConsnapRam *ram;

        if (!qemu_ram_is_migratable(rb)) {
            continue;
        }
        if (rb->page_size > consnap_staging_size() / 4) {
            error_setg(errp, "memory '%s' has pages of %zu MiB; use smaller "
                       "pages, or four times that much staging memory "
                       "(--staging)",
                       rb->idstr, (size_t)(rb->page_size / MiB));
            return false;
        }
        ram = find_ram(rb) ?: add_ram(rb);
        consnap_lock();
        stop_catching_locked(ram);
        consnap_unlock();
        if (!ram->registered &&
            (consnap_gap_exists(rb) ||
             consnap_wp_register(ram->host, rb->used_length))) {
            consnap_lock();
            ram->registered = true;
            ram->skip_copy_on_write = options.skip_copy_on_write;
            consnap_unlock();
        }

        unprotected += ram->registered ? 0 : rb->used_length;
        if (unprotected > consnap_staging_size() / 2) {
            error_setg(errp, "the kernel cannot write-protect memory '%s'; "
                       "use anonymous memory or, from Linux 5.19, memfd, "
                       "tmpfs or hugetlbfs, or else %" PRIu64 " MiB of "
                       "staging memory (--staging)", rb->idstr,
                       DIV_ROUND_UP(2 * unprotected, MiB));
            return false;
        }
    }
    return true;
}

static bool ram_has_all_regions(void)
{
    RAMBlock *rb;

    RCU_READ_LOCK_GUARD();
    RAMBLOCK_FOREACH(rb) {
        if (qemu_ram_is_migratable(rb) && !find_ram(rb)) {
            return false;
        }
    }
    return true;
}

static bool ram_begin(bool stay_paused, Error **errp)
{
    CPUState *cpu;

    consnap_lock();
    g_hash_table_remove_all(vcpu_threads);
    CPU_FOREACH(cpu) {
        g_hash_table_add(vcpu_threads, GINT_TO_POINTER(cpu->thread_id));
    }
    consnap_unlock();

    consnap_rounds_begin(&options, stay_paused);
    return consnap_dirty_log_start(errp);
}

/* A new log calls every page dirty. */
static bool ram_restart(Error **errp)
{
    ConsnapRegion *r;

    if (consnap_dirty_log_is_on()) {
        return true;
    }
    if (!consnap_dirty_log_start(errp)) {
        return false;
    }
    consnap_compat_dirty_log_sync(true);
    FOREACH_RAM(r) {
        consnap_lock();
        consnap_dirty_log_take(consnap_ram(r)->rb, r->dirty_bitmap);
        consnap_unlock();
        WITH_RCU_READ_LOCK_GUARD() {
            consnap_dirty_log_rearm_kvm(consnap_ram(r)->rb, 0, r->size);
        }
    }
    return true;
}

const ConsnapHandlers consnap_ram_handlers = {
    .attach = ram_attach,
    .add_regions = ram_add_regions,
    .has_all_regions = ram_has_all_regions,
    .begin = ram_begin,
    .prepare = consnap_rounds_prepare,
    .may_pause = consnap_rounds_may_pause,
    .freeze_locked = consnap_rounds_freeze_locked,
    .end = consnap_rounds_end,
    .restart = ram_restart,
    .detach = ram_detach,
};

/*
 * Continuous snapshots: all that differs between QEMU versions
 *
 * SPDX-License-Identifier: GPL-2.0-or-later
 */

#ifndef CONSNAP_COMPAT_H
#define CONSNAP_COMPAT_H

#define CONSNAP_QEMU    (QEMU_VERSION_MAJOR * 100 + QEMU_VERSION_MINOR)

#include "exec/ram_addr.h"
#include "migration/migration.h"
#include "qapi/qapi-types-run-state.h"
#include "qemu/main-loop.h"

#if CONSNAP_QEMU == 702
#include "qapi/qmp/qdict.h"
#include "qapi/qmp/qjson.h"
#include "qapi/qmp/qobject.h"
#include "sysemu/block-backend.h"
#include "sysemu/cpu-timers.h"
#include "sysemu/cpus.h"
#include "sysemu/hostmem.h"
#include "sysemu/iothread.h"
#include "sysemu/kvm.h"
#include "sysemu/reset.h"
#include "sysemu/runstate.h"
#include "sysemu/sysemu.h"
#include "sysemu/tcg.h"

/* How a QMP handler receives an optional pointer */
#define CONSNAP_OPTIONAL(type, name) bool has_##name, type name

#define bql_lock()      qemu_mutex_lock_iothread()
#define bql_unlock()    qemu_mutex_unlock_iothread()
#define qemu_cond_wait_bql(cond) qemu_cond_wait_iothread(cond)
#elif CONSNAP_QEMU == 1000
#include "migration/options.h"
#include "qobject/qdict.h"
#include "qobject/qjson.h"
#include "qobject/qobject.h"
#include "system/block-backend.h"
#include "system/cpu-timers.h"
#include "system/cpus.h"
#include "system/hostmem.h"
#include "system/iothread.h"
#include "system/kvm.h"
#include "system/reset.h"
#include "system/runstate.h"
#include "system/system.h"
#include "system/tcg.h"

#define CONSNAP_OPTIONAL(type, name) type name
#else
#error "compat.h and compat.c have not been ported to this QEMU"
#endif

typedef struct ConsnapTicks {
    int64_t ticks_offset;
    int64_t clock_offset;
} ConsnapTicks;

/* Stop the virtual clock, whose saved form is right only while it stands. */
void consnap_compat_stop_ticks(ConsnapTicks *ticks);
/* Restart it where it would be had it never stopped. */
void consnap_compat_catch_up_ticks(const ConsnapTicks *ticks);

/* What comes before the first section of a migration stream */
void consnap_compat_save_header(QEMUFile *f);
/* Load what qemu_save_device_state() wrote into a stopped, reset machine. */
int consnap_compat_load_devices(QEMUFile *f);
bool consnap_compat_block_migration(Error **reason, Error **errp);
void consnap_compat_unblock_migration(Error **reason);

void consnap_compat_send_rx_filter_changed(const char *name, const char *path);

RunState consnap_compat_runstate(void);
bool consnap_compat_is_migrating(void);

bool consnap_compat_dirty_log_start(Error **errp);
void consnap_compat_dirty_log_sync(bool vcpus_stopped);
void consnap_compat_tlb_reset_dirty(CPUState *cpu);
bool consnap_compat_is_ram_locked(void);
off_t consnap_compat_ram_file_offset(RAMBlock *rb);

/* From KVM, for a stopped vCPU.  Returns false on failure. */
bool consnap_compat_get_registers(CPUState *cpu);

int64_t consnap_compat_disk_size(BlockBackend *blk);
/* The name of the topmost node that is not a filter */
const char *consnap_compat_image_node(BlockBackend *blk);
bool consnap_compat_is_encrypted(BlockBackend *blk);
bool consnap_compat_has_block_job(BlockBackend *blk);
bool consnap_compat_is_drained(BlockBackend *blk);
/* From the main loop */
void consnap_compat_drain(BlockBackend *blk);
/* Let the disk's requests pass its I/O limits, or undo one such call. */
void consnap_compat_lift_limits(BlockBackend *blk, bool lift);
/* From the main loop: run an empty bottom half in @ctx, and wait for it. */
void consnap_compat_visit_context(AioContext *ctx);
/* From the main loop.  A NULL @data stands for zeroes. */
int consnap_compat_write(BlockBackend *blk, int64_t offset, int64_t bytes,
                         const void *data);
int consnap_compat_flush(BlockBackend *blk);
/* Whether the image knows its extent at @offset, of *@length, to be zero */
bool coroutine_fn consnap_compat_co_is_hole(BlockBackend *blk, int64_t offset,
                                            int64_t bytes, int64_t *length);

#endif

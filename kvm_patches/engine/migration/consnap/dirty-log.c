/*
 * Continuous snapshots: reading and clearing QEMU's dirty log
 *
 * SPDX-License-Identifier: GPL-2.0-or-later
 */

#include "qemu/osdep.h"
#include "exec/memory.h"
#include "hw/core/cpu.h"
#include "qemu/cutils.h"
#include "compat.h"
#include "dirty-log.h"
#include "record.h"

/* So much of the log is passed over at once, if it is clean. */
#define STRIDE_PAGES    (32 * KiB)

/* Guarded by the BQL */
static bool logging;

bool consnap_dirty_log_start(Error **errp)
{
    logging = logging || consnap_compat_dirty_log_start(errp);
    return logging;
}

bool consnap_dirty_log_is_on(void)
{
    return logging;
}

void consnap_dirty_log_stop(void)
{
    if (logging) {
        memory_global_dirty_log_stop(GLOBAL_DIRTY_CONSNAP);
        logging = false;
    }
}

void consnap_dirty_log_mark(RAMBlock *rb, uint64_t start, uint64_t length)
{
    if (logging) {
        cpu_physical_memory_set_dirty_range(rb->offset + start, length,
                                            1 << DIRTY_MEMORY_MIGRATION);
    }
}

static void read_log(RAMBlock *rb, ConsnapSet *pages, uint64_t most, bool clear)
{
    uint64_t base = rb->offset / CONSNAP_PAGE_SIZE;
    uint64_t size = rb->used_length / CONSNAP_PAGE_SIZE;
    uint64_t run = 0, run_length = 0;
    DirtyMemoryBlocks *log;

    /* RAM blocks start on a word of the log, so no word is shared. */
    assert(QEMU_IS_ALIGNED(base, BITS_PER_LONG));

    RCU_READ_LOCK_GUARD();
    log = qatomic_rcu_read(&ram_list.dirty_memory[DIRTY_MEMORY_MIGRATION]);

    for (uint64_t page = 0; page < size; page += BITS_PER_LONG) {
        unsigned long *word =
            &log->blocks[(base + page) / DIRTY_MEMORY_BLOCK_SIZE]
                        [BIT_WORD((base + page) % DIRTY_MEMORY_BLOCK_SIZE)];
        unsigned long bits;

        if (QEMU_IS_ALIGNED(base + page, STRIDE_PAGES) &&
            buffer_is_zero(word, STRIDE_PAGES / BITS_PER_BYTE)) {
            page += STRIDE_PAGES - BITS_PER_LONG;
            continue;
        }
        bits = qatomic_read(word);
        if (!bits) {
            continue;
        }
        if (clear) {
            bits = qatomic_xchg(word, 0);
        }
        while (bits) {
            int first = ctzl(bits);
            int count = ctol(bits >> first);

            if (page + first != run + run_length) {
                consnap_set_add(pages, run, run_length);
                run = page + first;
                run_length = 0;
            }
            run_length += count;
            bits &= ~MAKE_64BIT_MASK(first, count);
        }
        if (MAX(consnap_set_count(pages), run_length) > most) {
            break;
        }
    }
    consnap_set_add(pages, run, run_length);
}

void consnap_dirty_log_take(RAMBlock *rb, ConsnapSet *pages)
{
    read_log(rb, pages, UINT64_MAX, true);
}

void consnap_dirty_log_peek(RAMBlock *rb, ConsnapSet *pages, uint64_t most)
{
    read_log(rb, pages, most, false);
}

static void reset_tlb(CPUState *cpu, run_on_cpu_data unused)
{
    consnap_compat_tlb_reset_dirty(cpu);
}

/*
 * TCG logs a page before the store, and then lets further stores through
 * unlogged.  Only the vCPU itself, between two blocks, is past both.
 */
void consnap_dirty_log_rearm_tcg(void)
{
    CPUState *cpu;

    if (tcg_enabled()) {
        RCU_READ_LOCK_GUARD();
        CPU_FOREACH(cpu) {
            run_on_cpu(cpu, reset_tlb, RUN_ON_CPU_NULL);
        }
    }
}

void consnap_dirty_log_rearm_kvm(RAMBlock *rb, uint64_t start, uint64_t length)
{
    memory_region_clear_dirty_bitmap(rb->mr, start, length);
}

/*
 * Continuous snapshots: from QEMU's dirty log to dirty_bitmap
 *
 * SPDX-License-Identifier: GPL-2.0-or-later
 */

#include "qemu/osdep.h"
#include "exec/memory.h"
#include "hw/core/cpu.h"
#include "compat.h"
#include "engine.h"

/* Guarded by the BQL */
static bool logging;

bool consnap_dirty_log_start(Error **errp)
{
    logging = logging || consnap_compat_dirty_log_start(errp);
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

static void read_log_locked(ConsnapRegion *r, bool clear)
{
    uint64_t base = r->rb->offset / CONSNAP_PAGE_SIZE;
    DirtyMemoryBlocks *log;

    /* RAM blocks start on a word of the log, so no word is shared. */
    assert(QEMU_IS_ALIGNED(base, BITS_PER_LONG));

    RCU_READ_LOCK_GUARD();
    log = qatomic_rcu_read(&ram_list.dirty_memory[DIRTY_MEMORY_MIGRATION]);

    for (uint64_t page = 0; page < r->units; page += BITS_PER_LONG) {
        unsigned long *word =
            &log->blocks[(base + page) / DIRTY_MEMORY_BLOCK_SIZE]
                        [BIT_WORD((base + page) % DIRTY_MEMORY_BLOCK_SIZE)];
        unsigned long bits = qatomic_read(word);

        if (!bits) {
            continue;
        }
        if (clear) {
            bits = qatomic_xchg(word, 0);
        }
        if (r->units - page < BITS_PER_LONG) {
            bits &= BITMAP_LAST_WORD_MASK(r->units);
        }
        while (bits) {
            int first = ctzl(bits);
            int count = ctol(bits >> first);

            hbitmap_set(r->dirty_bitmap, page + first, count);
            bits &= ~MAKE_64BIT_MASK(first, count);
        }
    }
}

static void reset_tlb(CPUState *cpu, run_on_cpu_data unused)
{
    consnap_compat_tlb_reset_dirty(cpu);
}

/*
 * Move the log into dirty_bitmap.  A write that a later copy of the page
 * misses is sure to be logged again.  May drop the BQL.
 */
void consnap_dirty_log_collect(void)
{
    ConsnapRegion *r;
    CPUState *cpu;

    consnap_compat_dirty_log_sync(false);

    consnap_lock();
    CONSNAP_FOREACH_LIVE(r, RAM) {
        read_log_locked(r, true);
    }
    consnap_unlock();

    CONSNAP_FOREACH_LIVE(r, RAM) {
        memory_region_clear_dirty_bitmap(r->rb->mr, 0, r->size);
    }

    /*
     * TCG logs a page before the store, and then lets further stores through
     * unlogged.  Only the vCPU itself, between two blocks, is past both.
     */
    if (tcg_enabled()) {
        RCU_READ_LOCK_GUARD();
        CPU_FOREACH(cpu) {
            run_on_cpu(cpu, reset_tlb, RUN_ON_CPU_NULL);
        }
    }
}

/*
 * For the pause: clearing would lengthen it, and sending these few pages
 * again in the next epoch costs the store nothing.
 */
void consnap_dirty_log_peek_locked(void)
{
    ConsnapRegion *r;

    CONSNAP_FOREACH_LIVE(r, RAM) {
        read_log_locked(r, false);
    }
}

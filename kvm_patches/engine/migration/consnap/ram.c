/*
 * Continuous snapshots: saving RAM, by copying ahead and by copy-on-write
 *
 * SPDX-License-Identifier: GPL-2.0-or-later
 */

#include "qemu/osdep.h"
#include "hw/core/cpu.h"
#include "migration/consnap.h"
#include "qemu/cutils.h"
#include "engine.h"
#include "trace.h"

/* The aligned group of pages that one fault saves */
#define NEIGHBOURHOOD   8

/* Guarded by the engine's lock */
static GHashTable *vcpu_threads;

/* Call with the BQL held. */
void consnap_ram_note_vcpus(void)
{
    CPUState *cpu;

    consnap_lock();
    if (!vcpu_threads) {
        vcpu_threads = g_hash_table_new(NULL, NULL);
    }
    g_hash_table_remove_all(vcpu_threads);
    CPU_FOREACH(cpu) {
        g_hash_table_add(vcpu_threads, GINT_TO_POINTER(cpu->thread_id));
    }
    consnap_unlock();
}

static uint8_t *page_address(ConsnapRegion *r, uint64_t page)
{
    return r->host + page * CONSNAP_PAGE_SIZE;
}

static bool copy_page_locked(ConsnapRegion *r, uint64_t page,
                             ConsnapQueue queue)
{
    uint32_t slot = r->staged[page] ?: consnap_staging_alloc(r->unit_size);

    if (!slot) {
        return false;
    }
    memcpy(consnap_staging_page(slot), page_address(r, page), r->unit_size);
    consnap_enqueue_locked(r, page, slot, queue);
    return true;
}

/*
 * Take a run of pages out of dirty_bitmap, and see to it that their present
 * bytes survive: note them as zero, copy them, or protect them.  If the guest
 * writes to one before the instant, it returns to dirty_bitmap.
 */
static void secure_run_locked(ConsnapRegion *r, uint64_t first, uint64_t count,
                              bool copy)
{
    uint64_t end = first + count;
    int64_t start = first, length;

    hbitmap_reset(r->dirty_bitmap, first, count);
    hbitmap_reset(r->save_bitmap, first, count);
    hbitmap_reset(r->queue[CONSNAP_QUEUE_ZERO], first, count);

    for (uint64_t page = first; page < end; page++) {
        /* This read also maps the page: protection would skip an absent one. */
        if (buffer_is_zero(page_address(r, page), CONSNAP_PAGE_SIZE)) {
            consnap_unstage_locked(r, page);
            hbitmap_set(r->queue[CONSNAP_QUEUE_ZERO], page, 1);
        } else if (!copy && r->registered && !r->staged[page]) {
            hbitmap_set(r->save_bitmap, page, 1);
        } else if (!copy_page_locked(r, page, CONSNAP_QUEUE_PACED)) {
            hbitmap_set(r->dirty_bitmap, page, 1);
            consnap_abandon_staging_full_locked();
        }
    }

    while (hbitmap_next_dirty_area(r->save_bitmap, start, end, count,
                                   &start, &length)) {
        consnap_wp_set_locked(r, start, length, true);
        start += length;
    }
}

/* One pass over the dirty pages.  With @share, others get the lock too. */
static uint64_t secure_dirty_locked(bool share)
{
    uint64_t pages = 0, batch = 0;
    ConsnapRegion *r;
    bool copy;

    CONSNAP_FOREACH_LIVE(r, RAM) {
        pages += hbitmap_count(r->dirty_bitmap);
    }
    copy = consnap_staging_used() + pages * CONSNAP_PAGE_SIZE <=
           consnap.copy_ahead_size;

    CONSNAP_FOREACH_LIVE(r, RAM) {
        int64_t first = 0, count;

        while (consnap.phase == CONSNAP_PHASE_PREPARE &&
               hbitmap_next_dirty_area(r->dirty_bitmap, first, r->units,
                                       CONSNAP_BATCH_PAGES, &first, &count)) {
            secure_run_locked(r, first, count, copy);
            first += count;
            batch += count;
            if (share && batch >= CONSNAP_BATCH_PAGES / 4) {
                batch = 0;
                consnap_unlock();
                consnap_lock();
            }
        }
    }
    return pages;
}

/* While the guest runs.  Returns the number of pages that were dirty. */
uint64_t consnap_ram_secure(void)
{
    uint64_t pages;

    consnap_lock();
    pages = secure_dirty_locked(true);
    consnap_unlock();
    return pages;
}

/* The same in the pause, for the remainder. */
uint64_t consnap_ram_freeze_locked(void)
{
    ConsnapRegion *r;
    uint64_t pages;

    consnap_dirty_log_peek_locked();
    pages = secure_dirty_locked(false);
    CONSNAP_FOREACH_LIVE(r, RAM) {
        consnap.counters.copied_ahead +=
            hbitmap_count(r->queue[CONSNAP_QUEUE_PACED]);
    }
    return pages;
}

/* Save what is unsaved in a range, as far as there is room.  Returns that. */
static uint64_t save_range_locked(ConsnapRegion *r, uint64_t first,
                                  uint64_t count, ConsnapQueue queue)
{
    uint64_t end = MIN(first + count, r->units), saved = 0;
    int64_t page = first;

    while (page < end &&
           (page = hbitmap_next_dirty(r->save_bitmap, page, end - page)) >= 0) {
        if (!copy_page_locked(r, page, queue)) {
            /* The active save thread can wait for room; a writer must not. */
            if (queue == CONSNAP_QUEUE_URGENT) {
                consnap_abandon_staging_full_locked();
            }
            break;
        }
        hbitmap_reset(r->save_bitmap, page++, 1);
        saved++;
    }
    return saved;
}

/* The paper's page fault handler and its DMA write handler. */
void consnap_ram_fault_locked(ConsnapRegion *r, uint64_t page, int thread_id)
{
    ConsnapCounters *counters = &consnap.counters;
    uint64_t count = r->granule, first;

    /* Neighbours save faults, but are not worth the last of the room. */
    if (consnap.phase == CONSNAP_PHASE_SAVE &&
        consnap_staging_used() < consnap_staging_size() / 2) {
        count = MAX(count, NEIGHBOURHOOD);
    }
    first = QEMU_ALIGN_DOWN(page, count);
    count = MIN(count, r->units - first);

    if (consnap.phase == CONSNAP_PHASE_SAVE) {
        bool vcpu = g_hash_table_contains(vcpu_threads,
                                          GINT_TO_POINTER(thread_id));

        trace_consnap_fault(r->name, page, vcpu);
        *(vcpu ? &counters->vcpu_fault : &counters->dma_fault) +=
            save_range_locked(r, page, 1, CONSNAP_QUEUE_URGENT);
        counters->neighbour +=
            save_range_locked(r, first, count, CONSNAP_QUEUE_URGENT);
    }

    /* Whatever is unsaved loses its protection, and so is owed again. */
    consnap_move_bits(r->save_bitmap, r->dirty_bitmap, first, count);
    consnap_wp_set_locked(r, first, count, false);
}

void consnap_before_ram_discard(RAMBlock *rb, uint64_t start, size_t length)
{
    ConsnapRegion *r;

    consnap_lock();
    CONSNAP_FOREACH_LIVE(r, RAM) {
        if (r->rb != rb) {
            continue;
        }
        /*
         * The log is collected under the BQL, and so after the discard.  From
         * dirty_bitmap the old bytes could be copied before it.
         */
        consnap_dirty_log_mark(rb, start, length);
        if (consnap.phase == CONSNAP_PHASE_SAVE &&
            !consnap.skip_copy_on_write) {
            consnap.counters.discard +=
                save_range_locked(r, start / r->unit_size,
                                  length / r->unit_size, CONSNAP_QUEUE_URGENT);
        }
    }
    consnap_unlock();
}

/* One batch of the paper's active save thread. */
void consnap_ram_save_some_locked(ConsnapRegion *r)
{
    int64_t budget = CONSNAP_BATCH_PAGES, first, count;

    while (budget > 0 &&
           consnap_next_to_save_locked(r, budget, &first, &count)) {
        uint64_t saved = save_range_locked(r, first, count,
                                           CONSNAP_QUEUE_PACED);
        uint64_t start = QEMU_ALIGN_DOWN(first, r->granule);
        uint64_t end = QEMU_ALIGN_UP(first + saved, r->granule);

        consnap.counters.active += saved;
        r->cursor = first + saved;
        budget -= saved;

        /* A huge page stays protected until the whole of it is saved. */
        for (; start < end; start += r->granule) {
            if (hbitmap_next_dirty(r->save_bitmap, start, r->granule) < 0) {
                break;
            }
        }
        if (start < end &&
            hbitmap_next_dirty(r->save_bitmap, end - r->granule,
                               r->granule) >= 0) {
            end -= r->granule;
        }
        consnap_wp_set_locked(r, start, end - start, false);

        if (saved < count) {
            break;
        }
    }
}

/*
 * Continuous snapshots: saving pages, by copying ahead and by copy-on-write
 *
 * SPDX-License-Identifier: GPL-2.0-or-later
 */

#include "qemu/osdep.h"
#include "qemu/cutils.h"
#include "qemu/xxhash.h"
#include "pages.h"
#include "record.h"
#include "staging.h"
#include "state.h"
#include "trace.h"
#include "userfault.h"

/* The aligned group of pages that one fault saves */
#define NEIGHBOURHOOD   8
/* The most that a write is kept waiting for: not a page of 1 GiB */
#define MAX_FAULT_PAGES (2 * MiB / CONSNAP_PAGE_SIZE)

static void *page_address(ConsnapRam *ram, uint64_t page)
{
    return ram->host + page * CONSNAP_PAGE_SIZE;
}

static uint64_t hash_page(const uint64_t *words)
{
    uint64_t a = XXH_PRIME64_1, b = XXH_PRIME64_2;
    uint64_t c = XXH_PRIME64_3, d = XXH_PRIME64_4;

    for (int i = 0; i < CONSNAP_PAGE_SIZE / sizeof(*words); i += 4) {
        /* The next page comes next as a rule, and the CPU cannot know. */
        __builtin_prefetch(words + i + CONSNAP_PAGE_SIZE / sizeof(*words));
        a = XXH64_round(a, words[i]);
        b = XXH64_round(b, words[i + 1]);
        c = XXH64_round(c, words[i + 2]);
        d = XXH64_round(d, words[i + 3]);
    }
    return XXH64_mergerounds(a, b, c, d);
}

/* The range is widened to whole granules. */
static void set_protection_locked(ConsnapRam *ram, uint64_t first,
                                  uint64_t count, bool protect)
{
    uint64_t start = QEMU_ALIGN_DOWN(first, ram->granule);
    uint64_t end = QEMU_ALIGN_UP(first + count, ram->granule);

    if (!count || !ram->registered || ram->skip_copy_on_write) {
        return;
    }

    while (start < end) {
        uint64_t stop = MIN(end, ROUND_UP(start + 1, ram->merging.chunk_pages));

        if (!consnap_wp_set(page_address(ram, start),
                            (stop - start) * CONSNAP_PAGE_SIZE, protect)) {
            consnap_abandon_locked(CONSNAP_OUTCOME_FAILED,
                                   "cannot change the protection of '%s'",
                                   ram->region.name);
        }
        start = stop;
    }
}

void consnap_pages_unprotect_locked(ConsnapRegion *r, uint64_t first,
                                    uint64_t count)
{
    set_protection_locked(consnap_ram(r), first, count, false);
}

static void protect_unsaved_locked(ConsnapRam *ram, int64_t first,
                                   int64_t count)
{
    int64_t end = first + count;

    while (!ram->unguarded &&
           consnap_set_next_run(ram->region.save_bitmap, first, end,
                                INT64_MAX, &first, &count)) {
        set_protection_locked(ram, first, count, true);
        first = QEMU_ALIGN_UP(first + count, ram->granule);
    }
}

static bool copy_page_locked(ConsnapRam *ram, uint64_t page, ConsnapQueue queue)
{
    ConsnapRegion *r = &ram->region;
    uint32_t slot = r->staged[page] ?: consnap_staging_alloc(r->unit_size);

    if (!slot) {
        return false;
    }
    memcpy(consnap_staging_page(slot), page_address(ram, page), r->unit_size);
    consnap_enqueue_locked(r, page, slot, queue);
    return true;
}

void consnap_pages_note_zeroes_locked(ConsnapRam *ram, uint64_t first,
                                      uint64_t count)
{
    ConsnapRegion *r = &ram->region;
    ConsnapSet *copied = r->queue[CONSNAP_QUEUE_PACED];
    int64_t page;

    while ((page = consnap_set_next(copied, first, count)) >= 0) {
        consnap_unstage_locked(r, page);
    }
    consnap_set_remove(r->dirty_bitmap, first, count);
    consnap_set_remove(r->save_bitmap, first, count);
    consnap_set_add(r->queue[CONSNAP_QUEUE_ZERO], first, count);
}

/*
 * Take a run of pages out of dirty_bitmap, and see to it that their present
 * bytes survive: note them as zero, copy them, or protect them.  If the guest
 * writes to one before the instant, it returns to dirty_bitmap.
 */
void consnap_pages_secure_locked(ConsnapRam *ram, uint64_t first,
                                 uint64_t count, ConsnapKeeping keeping)
{
    ConsnapRegion *r = &ram->region;

    consnap_set_remove(r->dirty_bitmap, first, count);
    consnap_set_remove(r->save_bitmap, first, count);
    consnap_set_remove(r->queue[CONSNAP_QUEUE_ZERO], first, count);

    for (uint64_t page = first; page < first + count; page++) {
        bool protect = keeping == CONSNAP_KEEP_ALL_PROTECTED ||
                       (keeping == CONSNAP_KEEP_PROTECTED && !r->staged[page]);

        /* This read also maps the page: protection would skip an absent one. */
        if (buffer_is_zero(page_address(ram, page), CONSNAP_PAGE_SIZE)) {
            consnap_unstage_locked(r, page);
            consnap_set_add(r->queue[CONSNAP_QUEUE_ZERO], page, 1);
        } else if (protect && ram->registered) {
            consnap_unstage_locked(r, page);
            ram->hashes[page] = hash_page(page_address(ram, page));
            consnap_set_add(r->save_bitmap, page, 1);
        } else if (!copy_page_locked(ram, page, CONSNAP_QUEUE_PACED)) {
            consnap_set_add(r->dirty_bitmap, page, 1);
            consnap_staging_overflow();
        }
    }
    protect_unsaved_locked(ram, first, count);
}

void consnap_pages_protect_exposed_locked(ConsnapRam *ram)
{
    int64_t first = 0, count;

    while (consnap_set_next_run(ram->exposed, first, ram->region.units,
                                INT64_MAX, &first, &count)) {
        consnap_set_remove(ram->exposed, first, count);
        protect_unsaved_locked(ram, first, count);
    }
}

/*
 * Write protection is not trusted.  The kernel may drop it when it replaces
 * the page, and DMA into a page that was pinned before it goes round it.
 */
static void check_copy_locked(ConsnapRam *ram, uint64_t page)
{
    ConsnapRegion *r = &ram->region;

    if (!ram->skip_copy_on_write &&
        hash_page(consnap_staging_page(r->staged[page])) != ram->hashes[page]) {
        trace_consnap_page_lost(r->name, page);
        consnap_unstage_locked(r, page);
        consnap_set_add(r->dirty_bitmap, page, 1);
        ram->lost += !ram->unguarded;
    }
}

/* Save what is unsaved in a range, as far as there is room.  Returns that. */
uint64_t consnap_pages_save_locked(ConsnapRam *ram, uint64_t first,
                                   uint64_t count, ConsnapQueue queue)
{
    ConsnapRegion *r = &ram->region;
    uint64_t end = MIN(first + count, r->units), saved = 0;
    int64_t page = first;

    while (page < end &&
           (page = consnap_set_next(r->save_bitmap, page, end - page)) >= 0) {
        if (!copy_page_locked(ram, page, queue)) {
            /* The active save thread can wait for room; a writer must not. */
            if (queue == CONSNAP_QUEUE_URGENT) {
                consnap_staging_overflow();
            }
            break;
        }
        check_copy_locked(ram, page);
        consnap_set_remove(r->save_bitmap, page++, 1);
        saved++;
    }
    return saved;
}

/* The paper's page fault handler and its DMA write handler. */
void consnap_pages_fault_locked(ConsnapRam *ram, uint64_t page, bool vcpu)
{
    ConsnapRegion *r = &ram->region;
    ConsnapCounters *counters = consnap_counters_locked();
    ConsnapPhase phase = consnap_phase_locked();
    uint64_t count = ram->granule, first;

    /* Neighbours save faults, but are not worth the last of the room. */
    if (phase == CONSNAP_PHASE_SAVE &&
        consnap_staging_used() < consnap_staging_size() / 2) {
        count = MAX(count, NEIGHBOURHOOD);
    }
    first = QEMU_ALIGN_DOWN(page, count);
    count = MIN(count, r->units - first);

    /* Abandoning would throw away all that such an epoch is there to send. */
    ram->unguarded |= phase == CONSNAP_PHASE_SAVE && ram->granule > 1 &&
                      (count > MAX_FAULT_PAGES ||
                       consnap_staging_used() + count * CONSNAP_PAGE_SIZE >
                       consnap_staging_size());
    if (ram->unguarded && phase != CONSNAP_PHASE_ABANDONED) {
        set_protection_locked(ram, first, count, false);
        return;
    }

    if (phase == CONSNAP_PHASE_SAVE) {
        trace_consnap_fault(r->name, page, vcpu);
        *(vcpu ? &counters->vcpu_fault : &counters->dma_fault) +=
            consnap_pages_save_locked(ram, page, 1, CONSNAP_QUEUE_URGENT);
        counters->neighbour +=
            consnap_pages_save_locked(ram, first, count, CONSNAP_QUEUE_URGENT);
    }

    if (phase == CONSNAP_PHASE_PREPARE && count > 1) {
        /* The log will tell which few of these the guest writes to. */
        consnap_set_add(ram->exposed, first, count);
    } else {
        /* Whatever is unsaved loses its protection, and so is owed again. */
        consnap_move_bits(r->save_bitmap, r->dirty_bitmap, first, count);
    }
    set_protection_locked(ram, first, count, false);
}

void consnap_pages_save_some_locked(ConsnapRegion *r)
{
    ConsnapRam *ram = consnap_ram(r);
    int64_t budget = CONSNAP_LONG_PAGES / 4, first, count;

    while (budget > 0 &&
           consnap_next_to_save_locked(r, budget, &first, &count)) {
        uint64_t saved = consnap_pages_save_locked(ram, first, count,
                                                   CONSNAP_QUEUE_PACED);
        uint64_t start = QEMU_ALIGN_DOWN(first, ram->granule);
        uint64_t end = QEMU_ALIGN_UP(first + saved, ram->granule);

        consnap_counters_locked()->active += saved;
        r->cursor = first + saved;
        budget -= saved;

        /* A huge page stays protected until the whole of it is saved. */
        for (; start < end; start += ram->granule) {
            if (consnap_set_next(r->save_bitmap, start, ram->granule) < 0) {
                break;
            }
        }
        if (start < end &&
            consnap_set_next(r->save_bitmap, end - ram->granule,
                             ram->granule) >= 0) {
            end -= ram->granule;
        }
        set_protection_locked(ram, start, end - start, false);

        if (saved < count) {
            break;
        }
    }
}

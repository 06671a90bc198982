/*
 * Continuous snapshots: pages that follow the guest, by missing-page faults
 *
 * SPDX-License-Identifier: GPL-2.0-or-later
 */

#include "qemu/osdep.h"
#include "qapi/error.h"
#include "qemu/lockable.h"
#include "qemu/madvise.h"
#include "compat.h"
#include "gap-ram.h"
#include "record.h"
#include "userfault.h"

/* The kernel fills within one mapping, and none ends inside such a group. */
#define GROUP_PAGES     64

typedef struct RamGap {
    ConsnapGap gap;
    uint8_t *host;
    ConsnapRamFilled *filled;
    bool is_caught;
} RamGap;

static RamGap *ram_gap(ConsnapGap *gap)
{
    return container_of(gap, RamGap, gap);
}

static uint8_t *page_address(ConsnapGap *gap, uint64_t page)
{
    return ram_gap(gap)->host + page * CONSNAP_PAGE_SIZE;
}

static uint64_t group_end(ConsnapGap *gap, uint64_t page)
{
    return MIN(ROUND_UP(page + 1, GROUP_PAGES), gap->units);
}

bool consnap_ram_can_follow(RAMBlock *rb)
{
    return object_dynamic_cast(memory_region_owner(rb->mr),
                               TYPE_MEMORY_BACKEND) &&
           rb->page_size == CONSNAP_PAGE_SIZE &&
           (rb->fd < 0 || qemu_ram_is_shared(rb)) &&
           !memory_region_has_ram_discard_manager(rb->mr) &&
           !ram_block_discard_is_disabled() && !consnap_compat_is_ram_locked();
}

/* A huge page of shared memory that the kernel cannot split is only zeroed. */
static bool take_away_shared(uint8_t *host, uint64_t pages)
{
    g_autofree uint8_t *resident = g_malloc(pages);

    if (madvise(host, pages * CONSNAP_PAGE_SIZE, MADV_REMOVE) ||
        mincore(host, pages * CONSNAP_PAGE_SIZE, resident)) {
        return false;
    }
    errno = EBUSY;
    while (pages && !(resident[pages - 1] & 1)) {
        pages--;
    }
    return !pages;
}

static bool ram_open(ConsnapGap *gap, Error **errp)
{
    bool is_shared = qemu_ram_is_shared(gap->owner);
    int64_t first = 0, count;

    if (!consnap_missing_catch(ram_gap(gap)->host, gap->size)) {
        error_setg(errp, "the kernel cannot catch faults in memory '%s'",
                   gap->name);
        return false;
    }
    ram_gap(gap)->is_caught = true;
    /* khugepaged could fill the holes with zeroes. */
    qemu_madvise(ram_gap(gap)->host, gap->size, QEMU_MADV_NOHUGEPAGE);

    for (; consnap_set_next_run(gap->absent, first, gap->units, INT64_MAX,
                                &first, &count); first += count) {
        uint8_t *host = page_address(gap, first);

        if (is_shared ? !take_away_shared(host, count)
                      : madvise(host, count * CONSNAP_PAGE_SIZE,
                                MADV_DONTNEED)) {
            error_setg_errno(errp, errno, "cannot empty memory '%s'",
                             gap->name);
            return false;
        }
    }
    return true;
}

static void ram_close(ConsnapGap *gap)
{
    if (ram_gap(gap)->is_caught) {
        ram_gap(gap)->is_caught = false;
        qemu_madvise(ram_gap(gap)->host, gap->size, QEMU_MADV_HUGEPAGE);
        ram_gap(gap)->filled(gap->owner);
    }
}

/* The fill is not logged: it changes nothing that anybody has seen. */
static void ram_fill_locked(ConsnapGap *gap, uint64_t first, uint64_t count,
                            const uint8_t *data)
{
    int64_t page = first, length;

    for (; consnap_set_next_run(gap->absent, page, first + count, INT64_MAX,
                                &page, &length); page += length) {
        int ret = 0;

        if (data) {
            length = MIN(length, group_end(gap, page) - page);
            ret = consnap_missing_copy(page_address(gap, page),
                                       data + (page - first) * gap->unit_size,
                                       length * gap->unit_size);
        } else if (consnap_set_next(gap->wanted, page, length) >= 0) {
            /* They fault again, and then find the page no longer absent. */
            consnap_missing_wake(page_address(gap, page),
                                 length * gap->unit_size);
        }
        if (ret < 0) {
            g_autofree char *reason = g_strdup_printf(
                "cannot fill memory '%s': %s", gap->name, strerror(-ret));

            consnap_gap_break_locked(gap, page, length, reason);
        } else {
            consnap_gap_settle_locked(gap, page, length);
        }
    }
}

/* Only in a trial can the fault be answered. */
static void ram_broken_locked(ConsnapGap *gap, uint64_t first, uint64_t count)
{
    if (consnap_gaps.is_trial) {
        consnap_missing_wake(page_address(gap, first), count * gap->unit_size);
    }
}

static const ConsnapGapOps ram_gap_ops = {
    .instance_size = sizeof(RamGap),
    .open = ram_open,
    .close = ram_close,
    .fill_locked = ram_fill_locked,
    .broken_locked = ram_broken_locked,
};

ConsnapGap *consnap_ram_gap_new(ConsnapRegion *r, RAMBlock *rb,
                                ConsnapRamFilled *filled)
{
    RamGap *ram = consnap_gap_new(&ram_gap_ops, r, rb);

    ram->host = rb->host;
    ram->filled = filled;
    return &ram->gap;
}

static ConsnapGap *find_by_address_locked(uint8_t *address)
{
    for (int i = 0; i < consnap_gaps.list->len; i++) {
        ConsnapGap *gap = consnap_gaps.list->pdata[i];

        if (gap->ops == &ram_gap_ops && gap->owner &&
            address >= ram_gap(gap)->host &&
            address < ram_gap(gap)->host + gap->size) {
            return gap;
        }
    }
    return NULL;
}

void consnap_ram_gap_discard(RAMBlock *rb, uint64_t start, size_t length)
{
    ConsnapGap *gap;

    QEMU_LOCK_GUARD(&consnap_gaps.lock);
    gap = consnap_gap_find_locked(rb);
    if (gap) {
        ram_fill_locked(gap, start / CONSNAP_PAGE_SIZE,
                        length / CONSNAP_PAGE_SIZE, NULL);
        event_notifier_set(&consnap_gaps.wake);
    }
}

void consnap_ram_gap_remove(void *host)
{
    ConsnapGap *gap;

    WITH_QEMU_LOCK_GUARD(&consnap_gaps.lock) {
        gap = find_by_address_locked(host);
    }
    if (gap) {
        RAMBlock *rb = gap->owner;

        consnap_ram_gap_discard(rb, 0, gap->size);
        WITH_QEMU_LOCK_GUARD(&consnap_gaps.lock) {
            gap->owner = NULL;
        }
        if (ram_gap(gap)->is_caught) {
            ram_gap(gap)->is_caught = false;
            ram_gap(gap)->filled(rb);
        }
    }
}

void consnap_ram_gap_fault(uint8_t *address)
{
    uint64_t page, count = 1;
    ConsnapGap *gap;

    QEMU_LOCK_GUARD(&consnap_gaps.lock);
    gap = find_by_address_locked(address);
    if (gap) {
        int64_t absent;

        page = (address - ram_gap(gap)->host) / CONSNAP_PAGE_SIZE;
        count = group_end(gap, page) - page;
        absent = consnap_set_next(gap->absent, page, count);
        if (absent == page &&
            !(consnap_gaps.is_trial && consnap_set_has(gap->broken, page))) {
            consnap_gap_want_locked(gap, page, 1);
            return;
        }
        count = absent < 0 ? count : MAX(absent - page, 1);
    }
    consnap_missing_zero(QEMU_ALIGN_PTR_DOWN(address, CONSNAP_PAGE_SIZE),
                         count * CONSNAP_PAGE_SIZE);
}

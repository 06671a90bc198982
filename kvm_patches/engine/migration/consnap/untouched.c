/*
 * Continuous snapshots: finding guest RAM that was never touched
 *
 * SPDX-License-Identifier: GPL-2.0-or-later
 */

#include "qemu/osdep.h"
#include <linux/magic.h>
#include <sys/vfs.h>
#include "compat.h"
#include "record.h"
#include "untouched.h"

#define PAGEMAP_SWAPPED (1ULL << 62)
#define PAGEMAP_PRESENT (1ULL << 63)

static void find_in_page_tables(RAMBlock *rb, uint64_t first, uint64_t count,
                                ConsnapSet *pages)
{
    g_autofree uint64_t *entries = g_new(uint64_t, count);
    off_t start = (uintptr_t)rb->host / CONSNAP_PAGE_SIZE + first;
    int fd = qemu_open_old("/proc/self/pagemap", O_RDONLY);
    ssize_t bytes;

    if (fd < 0) {
        return;
    }
    bytes = pread(fd, entries, count * sizeof(*entries),
                  start * sizeof(*entries));
    close(fd);

    count = MAX(bytes, 0) / sizeof(*entries);
    for (uint64_t i = 0; i < count; i++) {
        uint64_t run = i;

        while (i < count &&
               !(entries[i] & (PAGEMAP_PRESENT | PAGEMAP_SWAPPED))) {
            i++;
        }
        consnap_set_add(pages, first + run, i - run);
    }
}

/* Only tmpfs is known to count every page that is mapped, or swapped out. */
static void find_in_file(RAMBlock *rb, uint64_t first, uint64_t count,
                         ConsnapSet *pages)
{
    off_t base = consnap_compat_ram_file_offset(rb);
    uint64_t end = first + count;
    struct statfs fs;

    if (fstatfs(rb->fd, &fs) || fs.f_type != TMPFS_MAGIC) {
        return;
    }
    /* Page by page through data: SEEK_HOLE would go on to the data's end. */
    while (first < end) {
        off_t data = lseek(rb->fd, base + first * CONSNAP_PAGE_SIZE, SEEK_DATA);
        uint64_t stop = data < 0 ? end : (data - base) / CONSNAP_PAGE_SIZE;

        if (data < 0 && errno != ENXIO) {
            return;
        }
        consnap_set_add(pages, first, MIN(stop, end) - first);
        first = stop + 1;
    }
}

void consnap_find_untouched(RAMBlock *rb, uint64_t first, uint64_t count,
                            ConsnapSet *pages)
{
    if (rb->flags & RAM_PREALLOC || rb->page_size != CONSNAP_PAGE_SIZE) {
        return;
    }
    if (rb->fd < 0 && !qemu_ram_is_shared(rb)) {
        find_in_page_tables(rb, first, count, pages);
    } else if (rb->fd >= 0 && qemu_ram_is_shared(rb)) {
        find_in_file(rb, first, count, pages);
    }
}

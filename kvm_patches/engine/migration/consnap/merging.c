/*
 * Continuous snapshots: keeping KSM away from protected pages
 *
 * SPDX-License-Identifier: GPL-2.0-or-later
 */

#include "qemu/osdep.h"
#include "hw/boards.h"
#include "qemu/bitmap.h"
#include "qemu/madvise.h"
#include "compat.h"
#include "merging.h"
#include "record.h"
#include "trace.h"

#define MIN_CHUNK_SIZE  (2 * MiB)
/* Each may become a mapping, of which a process has 65530 by default. */
#define MAX_CHUNKS      4096

void consnap_merging_init(ConsnapMerging *m, RAMBlock *rb)
{
    uint64_t size = MAX(pow2ceil(rb->used_length) / MAX_CHUNKS,
                        MAX(MIN_CHUNK_SIZE, rb->page_size));

    m->rb = rb;
    m->chunk_pages = size / CONSNAP_PAGE_SIZE;
    m->chunks = DIV_ROUND_UP(rb->used_length, size);
    m->excluded = bitmap_new(m->chunks);
}

void consnap_merging_destroy(ConsnapMerging *m)
{
    g_free(m->excluded);
}

void consnap_merging_exclude(ConsnapMerging *m, uint64_t page)
{
    uint64_t chunk = page / m->chunk_pages;
    uint64_t size = m->chunk_pages * CONSNAP_PAGE_SIZE, start = chunk * size;

    if (!test_and_set_bit(chunk, m->excluded)) {
        trace_consnap_merging_exclude(m->rb->idstr, chunk);
        /* A failure costs no exactness: the pages are still checked. */
        qemu_madvise(m->rb->host + start, MIN(size, m->rb->used_length - start),
                     QEMU_MADV_UNMERGEABLE);
    }
}

static bool user_allows_merging(RAMBlock *rb)
{
    Object *backend = object_dynamic_cast(memory_region_owner(rb->mr),
                                          TYPE_MEMORY_BACKEND);

    return backend ? MEMORY_BACKEND(backend)->merge
                   : machine_mem_merge(current_machine);
}

void consnap_merging_allow(ConsnapMerging *m)
{
    if (!bitmap_empty(m->excluded, m->chunks) && user_allows_merging(m->rb)) {
        qemu_madvise(m->rb->host, m->rb->used_length, QEMU_MADV_MERGEABLE);
    }
    bitmap_zero(m->excluded, m->chunks);
}

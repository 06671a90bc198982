/*
 * Continuous snapshots: which blocks of a disk's dirty clusters have changed
 *
 * SPDX-License-Identifier: GPL-2.0-or-later
 */

#include "qemu/osdep.h"
#include "blocks.h"
#include "record.h"
#include "region.h"

void consnap_blocks_init(ConsnapBlocks *b, uint64_t disk_size)
{
    uint64_t blocks = DIV_ROUND_UP(disk_size, CONSNAP_CLUSTER_SIZE) *
                      CONSNAP_CLUSTER_BLOCKS;

    b->disk_size = disk_size;
    b->written = consnap_set_new(blocks);
    b->frozen = consnap_set_new(blocks);
    b->older = consnap_set_new(blocks);
    consnap_blocks_write(b, 0, disk_size);
}

void consnap_blocks_destroy(ConsnapBlocks *b)
{
    consnap_set_free(b->written);
    consnap_set_free(b->frozen);
    consnap_set_free(b->older);
}

void consnap_blocks_write(ConsnapBlocks *b, uint64_t offset, uint64_t bytes)
{
    uint64_t first = offset / CONSNAP_PAGE_SIZE;
    uint64_t end = DIV_ROUND_UP(offset + bytes, CONSNAP_PAGE_SIZE);

    /* The last block takes its cluster's padding along. */
    if (end * CONSNAP_PAGE_SIZE >= b->disk_size) {
        end = UINT64_MAX;
    }
    consnap_set_add(b->written, first, end - first);
}

void consnap_blocks_begin(ConsnapBlocks *b)
{
    consnap_move_bits(b->frozen, b->older, 0, INT64_MAX);
}

void consnap_blocks_freeze(ConsnapBlocks *b)
{
    ConsnapSet *empty = b->frozen;

    assert(consnap_set_is_empty(empty));
    b->frozen = b->written;
    b->written = empty;
}

void consnap_blocks_forget(ConsnapBlocks *b)
{
    consnap_set_remove(b->frozen, 0, UINT64_MAX);
    consnap_set_remove(b->older, 0, UINT64_MAX);
}

uint16_t consnap_blocks_of(const ConsnapBlocks *b, uint64_t cluster)
{
    uint64_t first = cluster * CONSNAP_CLUSTER_BLOCKS;
    uint16_t blocks = consnap_set_word(b->frozen, first) |
                      consnap_set_word(b->older, first);

    return blocks ?: CONSNAP_ALL_BLOCKS;
}

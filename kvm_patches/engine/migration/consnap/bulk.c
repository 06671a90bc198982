/*
 * Continuous snapshots: bulky device state, which is copied after the pause
 *
 * SPDX-License-Identifier: GPL-2.0-or-later
 */

#include "qemu/osdep.h"
#include "migration/consnap.h"
#include "migration/qemu-file.h"
#include "qemu/lockable.h"
#include "bulk.h"
#include "compat.h"

typedef struct Piece {
    size_t position;            /* in the buffer */
    const void *data;
    size_t size;
    void *copy;                 /* if the device has written to @data since */
    GDestroyNotify release;
    void *owner;
} Piece;

static QIOChannelBuffer *saved;

/* The list changes under both the BQL and the lock, a piece under the lock. */
static GSList *pieces;
static QemuMutex lock;

static void __attribute__((constructor)) consnap_bulk_init(void)
{
    qemu_mutex_init(&lock);
}

void consnap_bulk_begin(QIOChannelBuffer *buffer)
{
    saved = buffer;
}

void consnap_put_later(QEMUFile *f, const void *data, size_t size,
                       GDestroyNotify release, void *owner)
{
    Piece *piece = g_new(Piece, 1);

    qemu_fflush(f);
    *piece = (Piece) { saved->usage, data, size, NULL, release, owner };
    QEMU_LOCK_GUARD(&lock);
    pieces = g_slist_append(pieces, piece);
}

void consnap_before_device_write(const void *data)
{
    QEMU_LOCK_GUARD(&lock);

    for (GSList *link = pieces; link; link = link->next) {
        Piece *piece = link->data;

        if (piece->data == data) {
            piece->data = piece->copy = g_memdup2(data, piece->size);
        }
    }
}

GByteArray *consnap_bulk_join(size_t start)
{
    size_t size = saved->usage - start;
    GByteArray *joined;

    for (GSList *link = pieces; link; link = link->next) {
        size += ((Piece *)link->data)->size;
    }
    joined = g_byte_array_sized_new(size);

    for (GSList *link = pieces; link; link = link->next) {
        Piece *piece = link->data;

        g_byte_array_append(joined, saved->data + start,
                            piece->position - start);
        start = piece->position;
        QEMU_LOCK_GUARD(&lock);
        g_byte_array_append(joined, piece->data, piece->size);
        piece->data = NULL;
    }
    return g_byte_array_append(joined, saved->data + start,
                               saved->usage - start);
}

static void piece_free(void *opaque)
{
    Piece *piece = opaque;

    piece->release(piece->owner);
    g_free(piece->copy);
    g_free(piece);
}

void consnap_bulk_end(void)
{
    if (pieces) {
        bql_lock();
        WITH_QEMU_LOCK_GUARD(&lock) {
            g_slist_free_full(g_steal_pointer(&pieces), piece_free);
        }
        bql_unlock();
    }
}

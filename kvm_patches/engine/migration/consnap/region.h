/*
 * Continuous snapshots: regions, and the moves between their bitmaps
 *
 * SPDX-License-Identifier: GPL-2.0-or-later
 */

#ifndef CONSNAP_REGION_H
#define CONSNAP_REGION_H

#include "qapi/qapi-types-consnap.h"
#include "qemu/queue.h"
#include "set.h"

/* Saved units wait in one of these until they are sent, in this order. */
typedef enum ConsnapQueue {
    CONSNAP_QUEUE_ZERO,         /* all zeroes: nothing is staged */
    CONSNAP_QUEUE_URGENT,       /* saved on a write: never paced */
    CONSNAP_QUEUE_PACED,        /* saved by the active save thread */
    CONSNAP_QUEUE__MAX,
} ConsnapQueue;

typedef struct ConsnapRegion ConsnapRegion;

/* What differs between a RAM block and a disk.  See also handlers.h. */
typedef struct ConsnapRegionOps {
    ConsnapRegionKind kind;
    uint32_t unit_size;
    /* Of the structure that begins with the ConsnapRegion */
    size_t instance_size;

    /*
     * One batch of the paper's active save thread.  It may go on in the
     * background, and then counts among @users.
     */
    void (*save_some_locked)(ConsnapRegion *r);
    /* Optional: these units need no saving any more. */
    void (*unguard_locked)(ConsnapRegion *r, uint64_t first, uint64_t count);
    /* Optional: one bit for each block of a unit that is to be sent */
    uint16_t (*parts_locked)(ConsnapRegion *r, uint64_t unit);
    /* Optional: the agent has the latest instant, or else has nothing. */
    void (*rebase_locked)(ConsnapRegion *r, bool has_latest);

    /* The rest are called with the BQL held. */

    /* Whether the machine now has something else in the region's place */
    bool (*is_stale)(ConsnapRegion *r);
    /* Stop watching the block or the disk. */
    void (*drop_locked)(ConsnapRegion *r);
    void (*finalize)(ConsnapRegion *r);

    /* For a rewind.  A NULL @data stands for zeroes.  Returns 0 or -errno. */
    int (*write)(ConsnapRegion *r, uint64_t offset, uint64_t bytes,
                 const void *data);
    /* Optional */
    int (*flush)(ConsnapRegion *r);
    bool (*is_read_only)(ConsnapRegion *r);

    /* For a fill.  The first needs no lock: the block or the disk. */
    void *(*owner)(ConsnapRegion *r);
    bool (*can_follow)(ConsnapRegion *r);
    struct ConsnapGap *(*new_gap)(ConsnapRegion *r);
} ConsnapRegionOps;

/*
 * A RAM block or a disk, cut into units (pages or clusters).  In an epoch a
 * unit moves from dirty_bitmap to save_bitmap, to a queue, to unacked; it may
 * skip save_bitmap.  Changing fields are guarded by the engine's lock.
 */
struct ConsnapRegion {
    const ConsnapRegionOps *ops;
    char *name;
    uint64_t size;
    uint32_t unit_size;
    uint64_t units;

    /* The block or disk must not be touched again.  Freed between epochs. */
    bool gone;

    ConsnapSet *dirty_bitmap;   /* owed to the agent */
    ConsnapSet *save_bitmap;    /* of the instant, and still only in place */
    ConsnapSet *queue[CONSNAP_QUEUE__MAX];
    ConsnapSet *unacked;        /* sent, but not known to be durable */
    uint32_t *staged;           /* for each unit, its chain of slots or 0 */

    /*
     * Where the active save thread goes on.  It outlives an abandoned epoch,
     * or busy units near the start could starve the rest for ever.
     */
    uint64_t cursor;

    unsigned users;             /* that are saving units without the lock */

    QTAILQ_ENTRY(ConsnapRegion) next;
};

/*
 * The list changes under both the BQL and the engine's lock, and never while
 * the save thread has a task.  With a NULL @r, these return the first.
 */
ConsnapRegion *consnap_region_next(ConsnapRegion *r);
ConsnapRegion *consnap_region_next_live(ConsnapRegion *r,
                                        ConsnapRegionKind kind);

#define CONSNAP_FOREACH_REGION(r)                                           \
    for (r = NULL; (r = consnap_region_next(r));)
#define CONSNAP_FOREACH_LIVE(r, kind)                                       \
    for (r = NULL; (r = consnap_region_next_live(r, kind));)

/* Zeroed, with an element for each unit, and resident only where it is used */
void *consnap_unit_array_new(const ConsnapRegion *r, size_t element_size);
void consnap_unit_array_free(const ConsnapRegion *r, size_t element_size,
                             void *array);

/* A new region is wholly dirty.  These four need the BQL. */
void *consnap_region_new(const ConsnapRegionOps *ops, const char *name,
                         uint64_t size);
void consnap_region_add(ConsnapRegion *r);
void consnap_region_drop_locked(ConsnapRegion *r);
void consnap_regions_free_gone(void);

uint64_t consnap_move_bits(ConsnapSet *from, ConsnapSet *to, uint64_t first,
                           uint64_t count);
void consnap_enqueue_locked(ConsnapRegion *r, uint64_t unit, uint32_t chain,
                            ConsnapQueue queue);
void consnap_unstage_locked(ConsnapRegion *r, uint64_t unit);
bool consnap_next_to_save_locked(ConsnapRegion *r, int64_t most,
                                 int64_t *first, int64_t *count);
/* Owe all that an abandoned epoch has not sent to the next. */
void consnap_regions_release_if_abandoned(void);

#endif

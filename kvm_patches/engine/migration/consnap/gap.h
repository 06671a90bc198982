/*
 * Continuous snapshots: what a RAM block or a disk still lacks of a point
 *
 * SPDX-License-Identifier: GPL-2.0-or-later
 */

#ifndef CONSNAP_GAP_H
#define CONSNAP_GAP_H

#include "qemu/event_notifier.h"
#include "qemu/thread.h"
#include "region.h"

typedef struct ConsnapGap ConsnapGap;

typedef struct ConsnapGapOps {
    /* Of the structure that begins with the ConsnapGap */
    size_t instance_size;

    /* With the BQL, and the guest stopped: nobody may see absent units now. */
    bool (*open)(ConsnapGap *gap, Error **errp);
    /* With the BQL, and also after a failure to open */
    void (*close)(ConsnapGap *gap);

    /*
     * In the fill thread, which nothing here may keep waiting.  A NULL @data
     * stands for zeroes.  Units that are no longer absent are left alone.
     */
    void (*fill_locked)(ConsnapGap *gap, uint64_t first, uint64_t count,
                        const uint8_t *data);
    /* Let whoever waits for these broken units know. */
    void (*broken_locked)(ConsnapGap *gap, uint64_t first, uint64_t count);
} ConsnapGapOps;

/*
 * Unlike a region, a gap outlasts the agent's connection.  Changing fields are
 * guarded by the gaps' lock.
 */
struct ConsnapGap {
    const ConsnapGapOps *ops;
    void *owner;                /* the RAM block or the BlockBackend, or NULL */
    ConsnapRegionKind kind;
    char *name;
    uint64_t size;
    uint32_t unit_size;
    uint64_t units;

    ConsnapSet *absent;
    /* All of these are absent too. */
    ConsnapSet *wanted;         /* someone waits for them */
    ConsnapSet *unasked;        /* wanted, and the agent has yet to hear it */
    ConsnapSet *broken;         /* damaged in the store, or not writable */

    unsigned busy;              /* writes and flushes that are still to end */
};

/* Guarded by the lock.  The list changes under the BQL too. */
typedef struct ConsnapGaps {
    /*
     * It comes after the engine's lock.  Missing-page faults wait for it, so
     * its holder must never touch guest RAM, or wait for anything else.
     */
    QemuMutex lock;
    EventNotifier wake;         /* of the fill thread */

    GPtrArray *list;
    bool is_open;               /* atomic, so that others can skip the lock */
    bool is_served;             /* by the fill thread: all have been opened */
    bool is_trial;              /* the guest will not run if anything breaks */

    char *failure;              /* why the first broken unit is so */
    char *spoiled;              /* why a disk will never be whole */
    int64_t served_at;          /* or when the first wait began */
    uint64_t clusters_taken, clusters_done;
} ConsnapGaps;

extern ConsnapGaps consnap_gaps;

/* Adds an empty gap.  Call with the BQL held, while none is open. */
void *consnap_gap_new(const ConsnapGapOps *ops, ConsnapRegion *r, void *owner);
/* These need the BQL.  The second frees all gaps. */
bool consnap_gaps_open(Error **errp);
void consnap_gaps_close(void);

/* NULL unless the gaps are open */
ConsnapGap *consnap_gap_find_locked(void *owner);
bool consnap_gaps_are_full_locked(void);
void consnap_gap_want_locked(ConsnapGap *gap, uint64_t first, uint64_t count);
/* These units need no filling any more. */
void consnap_gap_settle_locked(ConsnapGap *gap, uint64_t first, uint64_t count);
void consnap_gap_break_locked(ConsnapGap *gap, uint64_t first, uint64_t count,
                              const char *reason);

/* The rest take the lock themselves. */

bool consnap_gap_exists(void *owner);
/* The first absent one of @count units, or -1 */
int64_t consnap_gap_next_absent(void *owner, uint64_t first, uint64_t count);
/* How many of @units are absent.  With @want, they are asked for. */
uint64_t consnap_gap_count_absent(void *owner, const ConsnapSet *units,
                                  bool want);
/* False once a unit is broken */
bool consnap_gaps_are_sound(Error **errp);

#endif

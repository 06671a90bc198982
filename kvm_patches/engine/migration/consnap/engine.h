/*
 * Continuous snapshots: state shared by the engine's parts
 *
 * SPDX-License-Identifier: GPL-2.0-or-later
 */

#ifndef CONSNAP_ENGINE_H
#define CONSNAP_ENGINE_H

#include "migration/consnap.h"
#include "qapi/qapi-types-consnap.h"
#include "qemu/coroutine.h"
#include "qemu/event_notifier.h"
#include "qemu/hbitmap.h"
#include "qemu/iov.h"
#include "qemu/notify.h"
#include "qemu/thread.h"
#include "qemu/units.h"

#define CONSNAP_PROTOCOL        1
#define CONSNAP_PAGE_SIZE       (4 * KiB)
#define CONSNAP_CLUSTER_SIZE    (64 * KiB)

/* The most data in a record, and the most copied under one hold of the lock */
#define CONSNAP_BATCH_SIZE      (1 * MiB)
#define CONSNAP_BATCH_PAGES     (CONSNAP_BATCH_SIZE / CONSNAP_PAGE_SIZE)

/* Saved units wait in one of these until they are sent, in this order. */
typedef enum ConsnapQueue {
    CONSNAP_QUEUE_ZERO,         /* all zeroes: nothing is staged */
    CONSNAP_QUEUE_URGENT,       /* saved on a write: never paced */
    CONSNAP_QUEUE_PACED,        /* saved by the active save thread */
    CONSNAP_QUEUE__MAX,
} ConsnapQueue;

/*
 * A RAM block or a disk, cut into units (pages or clusters).  In an epoch a
 * unit moves from dirty_bitmap to save_bitmap, to a queue, to unacked; it may
 * skip save_bitmap.  Changing fields are guarded by the engine's lock.
 */
typedef struct ConsnapRegion {
    ConsnapRegionKind kind;
    char *name;
    uint64_t size;
    uint32_t unit_size;
    uint64_t units;

    /* The block or disk must not be touched again.  Freed between epochs. */
    bool gone;

    HBitmap *dirty_bitmap;      /* owed to the agent */
    HBitmap *save_bitmap;       /* of the instant, and still only in place */
    HBitmap *queue[CONSNAP_QUEUE__MAX];
    HBitmap *unacked;           /* sent, but not known to be durable */
    uint32_t *staged;           /* for each unit, its chain of slots or 0 */

    /*
     * Where the active save thread goes on.  It outlives an abandoned epoch,
     * or busy units near the start could starve the rest for ever.
     */
    uint64_t cursor;

    /* RAM */
    RAMBlock *rb;
    uint8_t *host;
    uint64_t granule;           /* pages that are protected as one */
    bool registered;            /* with userfaultfd; if not, always copied */

    /* Disks */
    BlockBackend *blk;
    char *node_name;
    HBitmap *reading;           /* taken from save_bitmap, not yet queued */
    CoQueue read_done;
    Notifier removed;

    QTAILQ_ENTRY(ConsnapRegion) next;
} ConsnapRegion;

typedef enum ConsnapPhase {
    CONSNAP_PHASE_IDLE,
    CONSNAP_PHASE_PREPARE,      /* before the instant */
    CONSNAP_PHASE_SAVE,         /* after it: copy-on-write is in force */
    CONSNAP_PHASE_ABANDONED,    /* the save thread has yet to clean up */
} ConsnapPhase;

/*
 * The BQL comes before the engine's lock.  Write faults wait for that lock,
 * so its holder must never write to guest RAM, or wait for the BQL, a disk
 * or the agent.
 */
typedef struct ConsnapEngine {
    QemuMutex lock;
    QemuMutex turnstile;

    /* Changed under both locks, and never during an epoch's saving */
    QTAILQ_HEAD(, ConsnapRegion) regions;

    /* Guarded by the BQL; constant while an agent is attached */
    bool attached;
    uint64_t copy_ahead_size;
    bool skip_copy_on_write;

    /* Guarded by the BQL */
    bool paused_for_agent;      /* by stay-paused, and not resumed since */
    uint64_t rewind_token;

    /* Guarded by lock */
    ConsnapPhase phase;
    ConsnapOutcome outcome;
    char *reason;
    ConsnapCounters counters;
    bool stay_paused;
    void (*task)(void);         /* what the save thread is to do, or does */
    bool detach_wanted;
    bool detaching;             /* the save thread takes no more tasks */
    unsigned disk_users;        /* coroutines that are saving clusters */
    ConsnapEpochId epoch;       /* the latest to start */
    uint64_t acked_epoch;

    /* Wakes the save thread */
    EventNotifier wake;
} ConsnapEngine;

extern ConsnapEngine consnap;

#define CONSNAP_FOREACH_REGION(r) QTAILQ_FOREACH(r, &consnap.regions, next)

static inline ConsnapRegion *consnap_next_live(ConsnapRegion *r,
                                               ConsnapRegionKind kind)
{
    r = r ? QTAILQ_NEXT(r, next) : QTAILQ_FIRST(&consnap.regions);
    while (r && (r->gone || r->kind != kind)) {
        r = QTAILQ_NEXT(r, next);
    }
    return r;
}

#define CONSNAP_FOREACH_LIVE(r, kind)                                       \
    for (r = NULL; (r = consnap_next_live(r, CONSNAP_REGION_KIND_##kind));)

/* Functions whose names end in _locked need the engine's lock. */

/* region.c */
void consnap_lock(void);
void consnap_unlock(void);
ConsnapRegion *consnap_region_new(ConsnapRegionKind kind, const char *name,
                                  uint64_t size, uint32_t unit_size);
void consnap_region_free(ConsnapRegion *r);
uint64_t consnap_move_bits(HBitmap *from, HBitmap *to, uint64_t first,
                           uint64_t count);
void consnap_enqueue_locked(ConsnapRegion *r, uint64_t unit, uint32_t chain,
                            ConsnapQueue queue);
void consnap_unstage_locked(ConsnapRegion *r, uint64_t unit);
bool consnap_next_to_save_locked(ConsnapRegion *r, int64_t most,
                                 int64_t *first, int64_t *count);
void consnap_abandon_locked(ConsnapOutcome outcome, const char *fmt, ...)
    G_GNUC_PRINTF(2, 3);
void consnap_abandon(ConsnapOutcome outcome, Error *err);
void consnap_abandon_staging_full_locked(void);
void consnap_region_release(ConsnapRegion *r);
bool consnap_in_phase(ConsnapPhase phase);

/* staging.c; all but the first two need the lock */
bool consnap_staging_init(uint64_t size, Error **errp);
void consnap_staging_destroy(void);
uint32_t consnap_staging_alloc(uint32_t bytes);
void consnap_staging_free(uint32_t chain);
void *consnap_staging_page(uint32_t chain);
void consnap_staging_add_iov(uint32_t chain, size_t bytes, QEMUIOVector *qiov);
uint64_t consnap_staging_size(void);
uint64_t consnap_staging_used(void);
uint64_t consnap_staging_end_epoch(void);

/* write-protect.c */
bool consnap_wp_open(int device_fd, Error **errp);
void consnap_wp_close(void);
bool consnap_wp_register(ConsnapRegion *r);
void consnap_wp_unregister_locked(ConsnapRegion *r);
void consnap_wp_set_locked(ConsnapRegion *r, uint64_t first, uint64_t count,
                           bool protect);

/* dirty-log.c; all need the BQL */
bool consnap_dirty_log_start(Error **errp);
void consnap_dirty_log_stop(void);
void consnap_dirty_log_collect(void);
void consnap_dirty_log_peek_locked(void);
void consnap_dirty_log_mark(RAMBlock *rb, uint64_t start, uint64_t length);

/* ram.c */
void consnap_ram_note_vcpus(void);
uint64_t consnap_ram_secure(void);
uint64_t consnap_ram_freeze_locked(void);
void consnap_ram_fault_locked(ConsnapRegion *r, uint64_t page, int thread_id);
void consnap_ram_save_some_locked(ConsnapRegion *r);

/* disk.c */
void consnap_disk_watch(ConsnapRegion *r);
bool consnap_disk_settle(void);
void consnap_disk_drain(void);
void consnap_disk_freeze_locked(void);
void consnap_disk_save_some_locked(ConsnapRegion *r);

/* layout.c; all need the BQL */
void consnap_layout_init(void);
bool consnap_layout_refresh(Error **errp);
bool consnap_layout_check(void);
ConsnapMachine *consnap_layout_describe(void);
void consnap_layout_forget(void);
void consnap_layout_drop_locked(ConsnapRegion *r);

/* support.c; all need the BQL */
bool consnap_check_machine(Error **errp);
bool consnap_check_devices(Error **errp);
bool consnap_check_disk(BlockBackend *blk, const char *name, Error **errp);
bool consnap_check_ready(bool for_rewind, Error **errp);

/* arrays.c */
ConsnapPutArray consnap_put_array;

/* pause.c */
typedef struct ConsnapInstant {
    ConsnapEpochBegin *begin;
    GByteArray *preamble;       /* of a migration stream, up to its RAM */
    GByteArray *devices;        /* the rest of it, after its RAM */
} ConsnapInstant;

void consnap_pause_init(void);
void consnap_hold_requests(void);
bool consnap_take_instant(ConsnapInstant *instant);
void consnap_instant_clear(ConsnapInstant *instant);

/* stream.c; for the save thread, once the stream is open */
void consnap_stream_open(int fd);
void consnap_stream_close(void);
bool consnap_stream_is_alive(void);
int64_t consnap_stream_suspended_ns(void);
void consnap_stream_wait(int64_t timeout_ns);
void consnap_stream_send_instant(ConsnapInstant *instant);
bool consnap_stream_send_queued(ConsnapQueue queue);
void consnap_stream_send_end(ConsnapEpochEnd *end);

/* rewind.c; all but the last need the BQL */
bool consnap_is_half_rewound(void);
bool consnap_rewind_reset(Error **errp);
bool consnap_rewind_prepare_load(int fd, bool resume, Error **errp);
void consnap_run_load(void);

/* epoch.c */
void consnap_run_epoch(void);
void consnap_in_main_loop(void (*function)(void *), void *opaque);
void *consnap_save_thread(void *opaque);
void consnap_release_if_abandoned(void);

#endif

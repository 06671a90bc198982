/*
 * Continuous snapshots: bringing all disks to rest at one moment
 *
 * SPDX-License-Identifier: GPL-2.0-or-later
 */

#include "qemu/osdep.h"
#include "block/block-watcher.h"
#include "qapi/error.h"
#include "qemu/timer.h"
#include "compat.h"
#include "hold.h"
#include "settle.h"
#include "state.h"
#include "trace.h"

/* How much earlier than it needs a disk may be held */
#define SLACK_NS        (1 * SCALE_MS)
/* After a longer wait, RAM needs another round. */
#define BRIEF_NS        (2 * SCALE_MS)
/* The longest that the stopped guest waits for disks that cannot be held */
#define STOPPED_WAIT_NS (10 * SCALE_MS)

/* A disk is given up on if it finishes nothing, or not all, in this time. */
#define HUNG_S          2
#define SLOW_S          10

#define MIN_POLL_US     50
#define MAX_POLL_US     500

typedef struct Disk {
    BlockBackend *blk;
    const char *name;
    bool can_hold;

    /* For one that cannot be held, this only means that it is waited for. */
    bool held;
    int64_t held_at;
    bool at_rest;               /* since then */
    int64_t needs_ns;           /* how long that took the last time */

    uint64_t finished;          /* requests */
    int64_t finished_at;

    QLIST_ENTRY(Disk) next;
} Disk;

/* Guarded by the BQL */
static QLIST_HEAD(, Disk) disks;
static int64_t stopped_wait_ns;

void consnap_settle_add(BlockBackend *blk, const char *name)
{
    Disk *disk = g_new0(Disk, 1);

    disk->blk = blk;
    disk->name = name;
    disk->can_hold = consnap_can_hold(blk);
    QLIST_INSERT_HEAD(&disks, disk, next);
    consnap_hold_set(blk, false);
}

void consnap_settle_remove(BlockBackend *blk)
{
    Disk *disk, *following;

    QLIST_FOREACH_SAFE(disk, &disks, next, following) {
        if (disk->blk == blk) {
            QLIST_REMOVE(disk, next);
            g_free(disk);
        }
    }
    consnap_hold_forget(blk);
}

bool consnap_settle_is_held(BlockBackend *blk)
{
    Disk *disk;

    QLIST_FOREACH(disk, &disks, next) {
        if (disk->blk == blk) {
            return disk->held;
        }
    }
    return false;
}

/* Requests that wait for the end of a drain do not count as in flight. */
static bool is_busy(Disk *disk)
{
    return blk_get_in_flight(disk->blk) || consnap_compat_is_drained(disk->blk);
}

static uint64_t finished_requests(Disk *disk)
{
    BlockAcctStats *stats = blk_get_stats(disk->blk);
    uint64_t count = 0;

    QEMU_LOCK_GUARD(&stats->lock);
    for (int type = 0; type < BLOCK_MAX_IOTYPE; type++) {
        count += stats->nr_ops[type] + stats->failed_ops[type];
    }
    return count;
}

static void set_held(Disk *disk, bool held, int64_t now)
{
    if (held != disk->held) {
        trace_consnap_hold(disk->name, held);
        consnap_hold_set(disk->blk, held);
        disk->held = held;
        disk->held_at = disk->finished_at = now;
        disk->finished = finished_requests(disk);
        disk->at_rest = false;
    }
}

static void observe(Disk *disk, int64_t now)
{
    uint64_t finished = finished_requests(disk);
    int64_t waited = now - disk->held_at;
    bool at_rest = !is_busy(disk);

    if (finished != disk->finished) {
        disk->finished = finished;
        disk->finished_at = now;
    }

    /* IDE and the like may never be idle.  It is enough that they get on. */
    if (!disk->can_hold && disk->finished_at > disk->held_at &&
        waited > SLACK_NS) {
        at_rest = true;
    }
    if (at_rest && !disk->at_rest) {
        disk->needs_ns = waited;
    } else if (!at_rest && disk->at_rest) {
        disk->held_at = disk->finished_at = now;
    }
    disk->at_rest = at_rest;
}

static void check_in_time(Disk *disk, int64_t start, int64_t now, Error **errp)
{
    bool hung = now - disk->finished_at > HUNG_S * NANOSECONDS_PER_SECOND;

    if (hung || now - start > SLOW_S * NANOSECONDS_PER_SECOND) {
        error_setg(errp, "the guest's disk I/O did not finish in %d s, on '%s'",
                   hung ? HUNG_S : SLOW_S, disk->name);
    }
}

/* A disk that is overdue is expected to take as long again. */
static int64_t time_to_rest(Disk *disk, int64_t now)
{
    if (!disk->held) {
        return is_busy(disk) ? disk->needs_ns : 0;
    }
    return disk->at_rest ? 0 : llabs(disk->held_at + disk->needs_ns - now);
}

/* Returns how long it should take until all disks rest, or -1 if they do. */
static int64_t adjust_holds(int64_t start)
{
    int64_t now = get_clock(), longest = 0;
    bool all_held = true, all_at_rest = true;
    Error *err = NULL;
    Disk *disk;

    QLIST_FOREACH(disk, &disks, next) {
        if (disk->held) {
            observe(disk, now);
        }
        longest = MAX(longest, time_to_rest(disk, now));
    }

    QLIST_FOREACH(disk, &disks, next) {
        if (!disk->held || disk->at_rest) {
            set_held(disk, longest <= disk->needs_ns + SLACK_NS, now);
        } else if (!err) {
            check_in_time(disk, start, now, &err);
        }
        all_held &= disk->held;
        all_at_rest &= disk->at_rest;
    }
    consnap_hold_commit(all_held && longest <= SLACK_NS);

    if (err) {
        consnap_abandon(CONSNAP_OUTCOME_BUSY, err);
    }
    return all_at_rest ? -1 : longest;
}

/* Let go of the disks that need less than that to come to rest again. */
static void release_quicker_than(int64_t needs_ns)
{
    Disk *disk;

    QLIST_FOREACH(disk, &disks, next) {
        if (disk->needs_ns < needs_ns) {
            set_held(disk, false, 0);
        }
    }
    consnap_hold_commit(false);
}

bool consnap_settle_begin(bool stay_paused, Error **errp)
{
    stopped_wait_ns = stay_paused ? HUNG_S * NANOSECONDS_PER_SECOND
                                  : STOPPED_WAIT_NS;
    return true;
}

bool consnap_settle_prepare(bool last)
{
    int64_t start = get_clock(), wait_ns, waited;
    bool first = true;

    bql_lock();
    while (consnap_in_phase(CONSNAP_PHASE_PREPARE) &&
           (wait_ns = adjust_holds(start)) >= 0) {
        /* Disks are mostly idle, which shows as soon as they are held. */
        if (!first) {
            bql_unlock();
            g_usleep(MIN(MIN_POLL_US + wait_ns / SCALE_US / 4, MAX_POLL_US));
            bql_lock();
        }
        first = false;
    }

    waited = get_clock() - start;
    last |= waited <= BRIEF_NS;
    if (!last) {
        /* For the others, a round is shorter than settling again. */
        release_quicker_than(MIN(waited / 4, BRIEF_NS));
    }
    bql_unlock();
    return last;
}

static Disk *find_busy(bool only_held)
{
    Disk *disk;

    QLIST_FOREACH(disk, &disks, next) {
        if (is_busy(disk) && (disk->can_hold || !only_held)) {
            break;
        }
    }
    return disk;
}

static bool can_hold_all(void)
{
    Disk *disk;

    QLIST_FOREACH(disk, &disks, next) {
        if (!disk->can_hold) {
            return false;
        }
    }
    return true;
}

static bool check_none(Disk *busy, Error **errp)
{
    if (busy) {
        error_setg(errp, "the guest's disk I/O did not finish in time for a "
                   "short pause, on '%s'%s", busy->name, busy->can_hold ? "" :
                   ", which is not a virtio disk with ioeventfd");
    }
    return !busy;
}

/* Nothing stops the virtio disks for the pause, so they must be quiet here. */
bool consnap_settle_may_pause(Error **errp)
{
    /* An I/O thread may have been past the hook as the hold began. */
    consnap_hold_sync_threads();
    if (!check_none(find_busy(true), errp)) {
        return false;
    }

    /* The last completion may have left its interrupt for later. */
    consnap_hold_sync_threads();
    aio_poll(qemu_get_aio_context(), false);
    return true;
}

/*
 * Not a drain, which would wait for ever, and for block jobs too.  But as in
 * a drain, the few requests that are in flight pass their I/O limits.
 */
static void wait_for_unheld(void)
{
    int64_t deadline = get_clock() + stopped_wait_ns;
    g_autoptr(GPtrArray) hurried = g_ptr_array_new();
    Disk *disk;

    QLIST_FOREACH(disk, &disks, next) {
        if (!disk->can_hold) {
            blk_ref(disk->blk);
            consnap_compat_lift_limits(disk->blk, true);
            g_ptr_array_add(hurried, disk->blk);
        }
    }

    /* One request's completion may start the next from a bottom half. */
    while (get_clock() < deadline) {
        if (!aio_poll(qemu_get_aio_context(), false)) {
            if (!find_busy(false)) {
                break;
            }
            g_usleep(MIN_POLL_US);
        }
    }

    for (int i = 0; i < hurried->len; i++) {
        consnap_compat_lift_limits(hurried->pdata[i], false);
        blk_unref(hurried->pdata[i]);
    }
}

bool consnap_settle_may_save(Error **errp)
{
    if (!check_none(find_busy(true), errp)) {
        return false;
    }
    /* An idle disk's controller may have a completion in a bottom half. */
    if (!can_hold_all() && !find_busy(false)) {
        aio_poll(qemu_get_aio_context(), false);
    }
    if (find_busy(false)) {
        wait_for_unheld();
    }
    consnap_hold_flush_interrupts();
    return check_none(find_busy(false), errp);
}

void consnap_settle_resume(void)
{
    release_quicker_than(INT64_MAX);
}

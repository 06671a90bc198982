/*
 * Continuous snapshots: rounds, which do the pause's work on RAM ahead of it
 *
 * SPDX-License-Identifier: GPL-2.0-or-later
 */

#include "qemu/osdep.h"
#include "qapi/error.h"
#include "qemu/rcu.h"
#include "qemu/timer.h"
#include "compat.h"
#include "dirty-log.h"
#include "gap.h"
#include "pages.h"
#include "record.h"
#include "rounds.h"
#include "staging.h"
#include "state.h"
#include "trace.h"
#include "untouched.h"

/* Rounds end when so few pages were dirty that the pause can take the next */
#define SMALL_ROUND_PAGES   64
#define MAX_ROUNDS          8

/* KVM keeps the vCPUs' faults waiting while it clears its log. */
#define REARM_PAGES         (128 * MiB / CONSNAP_PAGE_SIZE)

/* The host is asked about runs of dirty pages that are at least this long. */
#define UNTOUCHED_PAGES     (2 * MiB / CONSNAP_PAGE_SIZE)

/* Protecting a run interrupts the vCPUs, and costs as much as these copies. */
#define SHORT_RUN_PAGES     8

/* How long KSM is kept away, at most, after a page has lost its protection */
#define WARY_NS             (60 * NANOSECONDS_PER_SECOND)

#define FOREACH_RAM(r)      CONSNAP_FOREACH_LIVE(r, CONSNAP_REGION_KIND_RAM)

/* For the save thread, and for the main loop while that thread waits for it */
static struct {
    ConsnapOptions options;
    uint64_t last_round;        /* how many pages were dirty in it */
    bool outrun;                /* by the guest, in this epoch */
    bool protected_any;         /* in this epoch */
    int64_t wary_until;         /* or 0 */
} rounds;

void consnap_rounds_begin(const ConsnapOptions *options, bool stay_paused)
{
    rounds.options = *options;
    if (stay_paused) {
        rounds.options.max_remainder = UINT32_MAX;
    }
    rounds.outrun = rounds.protected_any = false;
}

static uint64_t dirty_pages_locked(void)
{
    uint64_t pages = 0;
    ConsnapRegion *r;

    FOREACH_RAM(r) {
        pages += consnap_set_count(r->dirty_bitmap);
    }
    return pages;
}

static void let_others_in_locked(void)
{
    consnap_unlock();
    consnap_lock();
}

/* Move the log into dirty_bitmap. */
static void collect(void)
{
    ConsnapRegion *r;

    bql_lock();
    /* Once a migration has abandoned the epoch, the log is its own. */
    if (consnap_in_phase(CONSNAP_PHASE_PREPARE)) {
        consnap_compat_dirty_log_sync(false);
        consnap_lock();
        FOREACH_RAM(r) {
            consnap_dirty_log_take(consnap_ram(r)->rb, r->dirty_bitmap);
        }
        consnap_unlock();
        consnap_dirty_log_rearm_tcg();
    }
    bql_unlock();
}

/* The start of the next chunk with a dirty page, while the epoch goes on */
static bool next_dirty_chunk_locked(ConsnapRegion *r, uint64_t chunk_pages,
                                    int64_t *first)
{
    int64_t page = consnap_set_next(r->dirty_bitmap, *first, INT64_MAX);

    *first = QEMU_ALIGN_DOWN(page, (int64_t)chunk_pages);
    return page >= 0 && consnap_phase_locked() == CONSNAP_PHASE_PREPARE;
}

/* After this, a write that a copy of the page misses is logged again. */
static void rearm_locked(ConsnapRam *ram)
{
    RCU_READ_LOCK_GUARD();

    for (int64_t first = 0;
         next_dirty_chunk_locked(&ram->region, REARM_PAGES, &first);
         first += REARM_PAGES) {
        consnap_unlock();
        consnap_dirty_log_rearm_kvm(ram->rb, first * CONSNAP_PAGE_SIZE,
                                    REARM_PAGES * CONSNAP_PAGE_SIZE);
        consnap_lock();
    }
}

/* A page that is touched after the log was cleared comes back by the log. */
static void pass_over_untouched_locked(ConsnapRam *ram)
{
    ConsnapRegion *r = &ram->region;
    int64_t first = 0, count, start, length;
    ConsnapSet *untouched;

    /* An absent page looks the same, and its coming is not logged. */
    if (consnap_gap_exists(ram->rb)) {
        return;
    }
    untouched = consnap_set_new(r->units);

    RCU_READ_LOCK_GUARD();
    for (; consnap_phase_locked() == CONSNAP_PHASE_PREPARE &&
           consnap_set_next_run(r->dirty_bitmap, first, r->units, REARM_PAGES,
                                &first, &count); first += count) {
        if (count < UNTOUCHED_PAGES) {
            continue;
        }
        consnap_unlock();
        consnap_find_untouched(ram->rb, first, count, untouched);
        consnap_lock();
        while (consnap_set_next_run(untouched, 0, r->units, INT64_MAX,
                                    &start, &length)) {
            consnap_set_remove(untouched, start, length);
            consnap_pages_note_zeroes_locked(ram, start, length);
        }
    }
    consnap_set_free(untouched);
}

static void keep_from_merging_locked(ConsnapRam *ram)
{
    uint64_t chunk_pages = ram->merging.chunk_pages;

    for (int64_t first = 0;
         next_dirty_chunk_locked(&ram->region, chunk_pages, &first);
         first += chunk_pages) {
        consnap_merging_exclude(&ram->merging, first);
        let_others_in_locked();
    }
}

/* A quarter of the room is left for the later rounds and the pause. */
static bool is_worth_copying_locked(uint64_t pages)
{
    return pages <= SHORT_RUN_PAGES &&
           consnap_staging_used() + pages * CONSNAP_PAGE_SIZE <=
           rounds.options.copy_ahead_size / 4 * 3;
}

/* With @share, others get the lock too. */
static void secure_locked(ConsnapRam *ram, ConsnapKeeping keeping, bool share)
{
    ConsnapRegion *r = &ram->region;
    int64_t first = 0, count, batch = 0;

    while (consnap_phase_locked() == CONSNAP_PHASE_PREPARE &&
           consnap_set_next_run(r->dirty_bitmap, first, r->units,
                                CONSNAP_BATCH_PAGES, &first, &count)) {
        int64_t absent = consnap_gap_next_absent(ram->rb, first, count);
        bool copy;

        /* It stays dirty until it has come. */
        if (absent == first) {
            first++;
            continue;
        }
        count = absent < 0 ? count : absent - first;
        copy = keeping == CONSNAP_KEEP_PROTECTED &&
               is_worth_copying_locked(count);
        consnap_pages_secure_locked(ram, first, count,
                                    copy ? CONSNAP_KEEP_COPIED : keeping);
        first += count;
        batch += count;
        if (share && batch >= CONSNAP_BATCH_PAGES / 4) {
            batch = 0;
            let_others_in_locked();
        }
    }
    consnap_pages_protect_exposed_locked(ram);
}

static ConsnapKeeping cheapest_keeping_locked(uint64_t pages)
{
    return consnap_staging_used() + pages * CONSNAP_PAGE_SIZE <=
           rounds.options.copy_ahead_size ? CONSNAP_KEEP_COPIED
                                          : CONSNAP_KEEP_PROTECTED;
}

static void run_round(void)
{
    ConsnapKeeping keeping;
    ConsnapRegion *r;

    collect();

    consnap_lock();
    rounds.last_round = dirty_pages_locked();
    FOREACH_RAM(r) {
        consnap_gap_count_absent(consnap_ram(r)->rb, r->dirty_bitmap, true);
        rearm_locked(consnap_ram(r));
        pass_over_untouched_locked(consnap_ram(r));
    }
    keeping = rounds.outrun ? CONSNAP_KEEP_ALL_PROTECTED
                            : cheapest_keeping_locked(dirty_pages_locked());
    rounds.protected_any |= keeping != CONSNAP_KEEP_COPIED;
    FOREACH_RAM(r) {
        if (rounds.wary_until && keeping != CONSNAP_KEEP_COPIED) {
            keep_from_merging_locked(consnap_ram(r));
        }
        secure_locked(consnap_ram(r), keeping, true);
    }
    consnap_unlock();
}

bool consnap_rounds_prepare(bool last)
{
    uint64_t previous = UINT64_MAX;

    for (int round = 1; round <= MAX_ROUNDS; round++) {
        run_round();
        trace_consnap_round(round, rounds.last_round);
        if (rounds.last_round <= SMALL_ROUND_PAGES ||
            rounds.last_round > previous - previous / 4 ||
            !consnap_in_phase(CONSNAP_PHASE_PREPARE)) {
            break;
        }
        previous = rounds.last_round;
    }
    return true;
}

static bool refuse_remainder(Error **errp)
{
    rounds.outrun = true;
    error_setg(errp, "the guest writes to its memory too fast for a short "
               "pause");
    return false;
}

/* Rounds that have stopped shrinking foretell what the pause would find. */
bool consnap_rounds_may_pause(Error **errp)
{
    return rounds.last_round <= rounds.options.max_remainder ||
           refuse_remainder(errp);
}

/*
 * The log is only peeked at: clearing would lengthen the pause, and sending
 * these few pages again in the next epoch costs the store nothing.
 */
bool consnap_rounds_freeze_locked(Error **errp)
{
    uint64_t most = rounds.options.max_remainder, pages, exposed = 0;
    ConsnapKeeping keeping;
    ConsnapRegion *r;

    FOREACH_RAM(r) {
        ConsnapRam *ram = consnap_ram(r);

        consnap_dirty_log_peek(ram->rb, r->dirty_bitmap, most);
        if (consnap_gap_count_absent(ram->rb, r->dirty_bitmap, true)) {
            error_setg(errp, "memory '%s' is still being loaded", r->name);
            return false;
        }
        exposed += consnap_set_count(ram->exposed) / ram->granule;
    }
    pages = dirty_pages_locked();
    trace_consnap_remainder(pages);
    if (pages <= most && pages + exposed > most && rounds.outrun) {
        /* The guest writes to huge pages faster than they are protected. */
        FOREACH_RAM(r) {
            consnap_ram(r)->unguarded = consnap_ram(r)->granule > 1;
            consnap_set_remove(consnap_ram(r)->exposed, 0, r->units);
        }
    } else if (pages + exposed > most) {
        return refuse_remainder(errp);
    }

    keeping = cheapest_keeping_locked(pages);
    FOREACH_RAM(r) {
        secure_locked(consnap_ram(r), keeping, false);
        consnap_counters_locked()->copied_ahead +=
            consnap_set_count(r->queue[CONSNAP_QUEUE_PACED]);
    }
    return true;
}

/*
 * An epoch that has lost pages still runs to its end.  What it has sent then
 * counts towards the next, which has little to protect and so to unmerge.
 */
void consnap_rounds_end(void)
{
    uint64_t lost = 0;
    ConsnapRegion *r;

    consnap_lock();
    FOREACH_RAM(r) {
        lost += consnap_ram(r)->lost;
        consnap_ram(r)->lost = 0;
        if (consnap_ram(r)->unguarded) {
            consnap_ram(r)->unguarded = false;
            consnap_staging_overflow();
        }
    }

    if (lost) {
        rounds.wary_until = get_clock() + WARY_NS;
        consnap_abandon_locked(CONSNAP_OUTCOME_BUSY, "the host's kernel let %"
                               PRIu64 " protected pages be overwritten, as "
                               "some do when KSM merges them", lost);
    } else if (rounds.wary_until &&
               (get_clock() > rounds.wary_until ||
                (consnap_phase_locked() == CONSNAP_PHASE_SAVE &&
                 !rounds.protected_any))) {
        rounds.wary_until = 0;
        FOREACH_RAM(r) {
            consnap_merging_allow(&consnap_ram(r)->merging);
        }
    }
    consnap_unlock();
}

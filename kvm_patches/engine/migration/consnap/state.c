/*
 * Continuous snapshots: the engine's lock, and how far the epoch has come
 *
 * SPDX-License-Identifier: GPL-2.0-or-later
 */

#include "qemu/osdep.h"
#include "qapi/error.h"
#include "qemu/lockable.h"
#include "qemu/thread.h"
#include "state.h"
#include "trace.h"

static QemuMutex lock, turnstile;
static EventNotifier wake;

/* Guarded by lock */
static struct {
    ConsnapPhase phase;
    ConsnapOutcome outcome;
    char *reason;
    ConsnapCounters counters;
} epoch;

static void __attribute__((constructor)) consnap_init_locks(void)
{
    qemu_mutex_init(&lock);
    qemu_mutex_init(&turnstile);
}

/*
 * Mutexes are not fair, and the save thread retakes this one batch after
 * batch.  A waiter holds the turnstile, so a fault waits one batch at most.
 */
void consnap_lock(void)
{
    qemu_mutex_lock(&turnstile);
    qemu_mutex_lock(&lock);
    qemu_mutex_unlock(&turnstile);
}

void consnap_unlock(void)
{
    qemu_mutex_unlock(&lock);
}

void coroutine_fn consnap_co_wait_locked(CoQueue *queue)
{
    qemu_co_queue_wait(queue, &lock);
}

bool consnap_wake_init(Error **errp)
{
    if (!wake.initialized && event_notifier_init(&wake, false) < 0) {
        error_setg_errno(errp, errno, "cannot create an eventfd");
        return false;
    }
    return true;
}

EventNotifier *consnap_wake_notifier(void)
{
    return &wake;
}

void consnap_wake(void)
{
    event_notifier_set(&wake);
}

ConsnapPhase consnap_phase_locked(void)
{
    return epoch.phase;
}

bool consnap_in_phase(ConsnapPhase phase)
{
    bool result;

    consnap_lock();
    result = epoch.phase == phase;
    consnap_unlock();
    return result;
}

ConsnapCounters *consnap_counters_locked(void)
{
    return &epoch.counters;
}

void consnap_enter_prepare(void)
{
    consnap_lock();
    epoch.phase = CONSNAP_PHASE_PREPARE;
    epoch.outcome = CONSNAP_OUTCOME_COMPLETE;
    epoch.counters = (ConsnapCounters) { 0 };
    consnap_unlock();
}

void consnap_enter_save_locked(void)
{
    assert(epoch.phase == CONSNAP_PHASE_PREPARE);
    epoch.phase = CONSNAP_PHASE_SAVE;
}

ConsnapEpochEnd *consnap_enter_idle_locked(void)
{
    ConsnapEpochEnd *end = g_new0(ConsnapEpochEnd, 1);

    epoch.phase = CONSNAP_PHASE_IDLE;
    end->outcome = epoch.outcome;
    end->reason = g_steal_pointer(&epoch.reason) ?: g_strdup("");
    end->counters = g_memdup2(&epoch.counters, sizeof(epoch.counters));
    return end;
}

void consnap_abandon_locked(ConsnapOutcome outcome, const char *fmt, ...)
{
    va_list ap;

    if (epoch.phase != CONSNAP_PHASE_PREPARE &&
        epoch.phase != CONSNAP_PHASE_SAVE) {
        return;
    }

    va_start(ap, fmt);
    epoch.reason = g_strdup_vprintf(fmt, ap);
    va_end(ap);
    epoch.outcome = outcome;
    epoch.phase = CONSNAP_PHASE_ABANDONED;
    trace_consnap_abandon(epoch.reason);
    consnap_wake();
}

void consnap_abandon(ConsnapOutcome outcome, Error *err)
{
    consnap_lock();
    consnap_abandon_locked(outcome, "%s", error_get_pretty(err));
    consnap_unlock();
    error_free(err);
}

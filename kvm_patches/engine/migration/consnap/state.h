/*
 * Continuous snapshots: the engine's lock, and how far the epoch has come
 *
 * SPDX-License-Identifier: GPL-2.0-or-later
 */

#ifndef CONSNAP_STATE_H
#define CONSNAP_STATE_H

#include "qapi/qapi-types-consnap.h"
#include "qemu/coroutine.h"
#include "qemu/event_notifier.h"

typedef enum ConsnapPhase {
    CONSNAP_PHASE_IDLE,
    CONSNAP_PHASE_PREPARE,      /* before the instant */
    CONSNAP_PHASE_SAVE,         /* after it: copy-on-write is in force */
    CONSNAP_PHASE_ABANDONED,    /* the save thread has yet to clean up */
} ConsnapPhase;

/*
 * The BQL comes before the engine's lock.  Write faults wait for that lock,
 * so its holder must never write to guest RAM, or wait for the BQL, a disk
 * or the agent.  Functions whose names end in _locked need it.
 */
void consnap_lock(void);
void consnap_unlock(void);
/* Drops the lock while it waits. */
void coroutine_fn consnap_co_wait_locked(CoQueue *queue);

/* The save thread polls this notifier, which consnap_wake() sets. */
bool consnap_wake_init(Error **errp);
EventNotifier *consnap_wake_notifier(void);
void consnap_wake(void);

ConsnapPhase consnap_phase_locked(void);
bool consnap_in_phase(ConsnapPhase phase);
ConsnapCounters *consnap_counters_locked(void);

void consnap_enter_prepare(void);
void consnap_enter_save_locked(void);
/* Returns how the epoch has ended. */
ConsnapEpochEnd *consnap_enter_idle_locked(void);

/* From here on writes pass freely; the save thread does the cleaning up. */
void consnap_abandon_locked(ConsnapOutcome outcome, const char *fmt, ...)
    G_GNUC_PRINTF(2, 3);
/* Frees @err. */
void consnap_abandon(ConsnapOutcome outcome, Error *err);

#endif

/*
 * Continuous snapshots: the TPM's part in an epoch
 *
 * swtpm is another process, which may be busy or stopped.  So its state is
 * fetched before the pause, and is good until the guest next uses the TPM.
 *
 * SPDX-License-Identifier: GPL-2.0-or-later
 */

#include "qemu/osdep.h"
#include "qapi/error.h"
#include "qemu/timer.h"
#include "migration/consnap.h"
#include "compat.h"
#include "state.h"
#include "tpm.h"

#define TIMEOUT_S   2
#define POLL_US     200

static bool tpm_may_pause(Error **errp)
{
    if (!tpm_emulator_is_prefetched()) {
        error_setg(errp, "the guest keeps its TPM busy");
        return false;
    }
    return true;
}

static bool tpm_prepare(bool last)
{
    int64_t deadline = get_clock() + TIMEOUT_S * NANOSECONDS_PER_SECOND;
    bool waited = false;
    Error *err = NULL;

    bql_lock();
    while (consnap_in_phase(CONSNAP_PHASE_PREPARE) &&
           !tpm_emulator_is_prefetched()) {
        if (!tpm_emulator_prefetch()) {
            error_setg(&err, "the TPM emulator refuses to hand over its state");
        } else if (get_clock() > deadline) {
            error_setg(&err, "the TPM emulator was busy or did not answer "
                       "for %d s", TIMEOUT_S);
        }
        if (err) {
            consnap_abandon(CONSNAP_OUTCOME_BUSY, err);
            break;
        }
        waited = true;
        bql_unlock();
        g_usleep(POLL_US);
        bql_lock();
    }
    bql_unlock();
    return last || !waited;
}

const ConsnapHandlers consnap_tpm_handlers = {
    .prepare = tpm_prepare,
    .may_pause = tpm_may_pause,
    .may_save = tpm_may_pause,
};

/*
 * Continuous snapshots: one epoch, from its first round to its last record
 *
 * SPDX-License-Identifier: GPL-2.0-or-later
 */

#ifndef CONSNAP_EPOCH_H
#define CONSNAP_EPOCH_H

#include "qapi/qapi-types-consnap.h"

/* For the save thread.  The caller sends the result. */
ConsnapEpochEnd *consnap_run_epoch(bool stay_paused);

#endif

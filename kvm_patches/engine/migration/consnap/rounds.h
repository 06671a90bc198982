/*
 * Continuous snapshots: rounds, which do the pause's work on RAM ahead of it
 *
 * SPDX-License-Identifier: GPL-2.0-or-later
 */

#ifndef CONSNAP_ROUNDS_H
#define CONSNAP_ROUNDS_H

#include "handlers.h"

/* As the handlers of the same names */
void consnap_rounds_begin(const ConsnapOptions *options, bool stay_paused);
bool consnap_rounds_prepare(bool last);
bool consnap_rounds_may_pause(Error **errp);
bool consnap_rounds_freeze_locked(Error **errp);
void consnap_rounds_end(void);

#endif

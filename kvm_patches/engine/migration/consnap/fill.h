/*
 * Continuous snapshots: a fill, which loads a point while its guest runs
 *
 * SPDX-License-Identifier: GPL-2.0-or-later
 */

#ifndef CONSNAP_FILL_H
#define CONSNAP_FILL_H

#include "handlers.h"
#include "qapi/qapi-types-consnap.h"

extern const ConsnapHandlers consnap_fill_handlers;

/* All need the BQL. */

/* Takes @listener if it succeeds. */
bool consnap_fill_arm(int listener, uint64_t name, Error **errp);
/* Call off a fill that is armed, and no other. */
void consnap_fill_disarm(void);
/* Call off one that has begun.  The guest must be half rewound. */
void consnap_fill_cancel(void);

/*
 * Open the gaps that a load has made, and begin the fill's series.  Until the
 * trial has passed, the guest must not run: what is broken reads as zeroes.
 */
bool consnap_fill_begin_trial(Error **errp);
bool consnap_fill_end_trial(Error **errp);

ConsnapFillState consnap_fill_state(void);
/* Of the latest to be armed, or 0 */
uint64_t consnap_fill_name(void);

#endif

/*
 * Continuous snapshots: keeping the regions in step with the machine
 *
 * SPDX-License-Identifier: GPL-2.0-or-later
 */

#ifndef CONSNAP_LAYOUT_H
#define CONSNAP_LAYOUT_H

#include "qapi/qapi-types-consnap.h"

/* All need the BQL. */

/* Between epochs.  A new region starts wholly dirty. */
bool consnap_layout_refresh(Error **errp);
/* Between epochs: stop tracking, and free every region. */
void consnap_layout_forget(void);
/* Abandon the epoch if the machine is not as it was at its start. */
bool consnap_layout_check(void);
ConsnapMachine *consnap_layout_describe(void);
/* The same, with only the regions that can follow a running guest */
ConsnapMachine *consnap_layout_describe_followers(void);

#endif

/*
 * Continuous snapshots: the fill thread, and its connection to an agent
 *
 * SPDX-License-Identifier: GPL-2.0-or-later
 */

#ifndef CONSNAP_FILL_STREAM_H
#define CONSNAP_FILL_STREAM_H

#include "block/aio.h"
#include "record.h"

/*
 * Both need the BQL.  The first takes @listener if it succeeds, and ends the
 * thread of the fill before.  @full is scheduled once nothing is absent.
 */
bool consnap_fill_stream_open(int listener, QEMUBHFunc *full, Error **errp);
/* The thread tells each agent that comes, until one has taken note. */
void consnap_fill_stream_end(FillOutcome outcome, const char *reason);

#endif

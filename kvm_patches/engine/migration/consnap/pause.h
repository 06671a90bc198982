/*
 * Continuous snapshots: the pause
 *
 * SPDX-License-Identifier: GPL-2.0-or-later
 */

#ifndef CONSNAP_PAUSE_H
#define CONSNAP_PAUSE_H

#include "qapi/qapi-types-consnap.h"

/* Starts as zeroes, and lasts through all tries of one epoch. */
typedef struct ConsnapInstant {
    ConsnapEpochBegin *begin;
    GByteArray *preamble;       /* of a migration stream, up to its RAM */
    GByteArray *devices;        /* the rest of it, after its RAM */

    unsigned stops;             /* how often the guest was stopped for it */
    int64_t stopped_ns;         /* and for how long in all */
} ConsnapInstant;

/*
 * For the save thread, once the handlers have prepared.  If this fails, the
 * guest runs on, and either the epoch is abandoned or @errp says what stood
 * in the way this time.
 */
bool consnap_take_instant(ConsnapInstant *instant, bool stay_paused,
                          Error **errp);
void consnap_instant_clear(ConsnapInstant *instant);

/* These two need the BQL, and concern a guest that stay-paused has paused. */
void consnap_pause_undo(void);
void consnap_pause_keep(void);

#endif

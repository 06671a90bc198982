/*
 * Continuous snapshots: the stream to the agent
 *
 * SPDX-License-Identifier: GPL-2.0-or-later
 */

#ifndef CONSNAP_STREAM_H
#define CONSNAP_STREAM_H

#include "region.h"

void consnap_stream_open(int fd);
void consnap_stream_close(void);
/* From any thread: behave as if the agent had gone. */
void consnap_stream_hang_up(void);

/* The rest are for the save thread. */

/* Abandons the epoch if it is not. */
bool consnap_stream_is_alive(void);
int64_t consnap_stream_suspended_ns(void);
void consnap_stream_wait(int64_t timeout_ns);
void consnap_stream_send_instant(ConsnapEpochBegin *begin, GByteArray *preamble,
                                 GByteArray *devices);
/* Returns the flags of an epoch that the agent has asked for, once, or 0. */
uint64_t consnap_stream_take_request(ConsnapEpochId *base);
/* How many pages or blocks a record of this epoch may hold */
int consnap_stream_record_pages_locked(void);

bool consnap_stream_send_queued(ConsnapQueue queue);
void consnap_stream_send_end(ConsnapEpochEnd *end);

#endif

/*
 * Continuous snapshots: an agent's connection, and its save thread
 *
 * SPDX-License-Identifier: GPL-2.0-or-later
 */

#ifndef CONSNAP_SESSION_H
#define CONSNAP_SESSION_H

#include "qapi/qapi-types-consnap.h"
#include "handlers.h"

/* Runs in the save thread.  Its result goes to the agent. */
typedef ConsnapEpochEnd *ConsnapTask(bool argument);

/* All need the BQL. */

bool consnap_session_is_open(void);
/* Takes @stream_fd if it succeeds. */
bool consnap_session_open(int stream_fd, const ConsnapOptions *options,
                          Error **errp);
/* End the session, if there is one, and then stop tracking changes. */
void consnap_session_detach(uint32_t linger_ms);

/* Whether a task can start.  That holds for as long as the BQL does. */
bool consnap_session_check_idle(Error **errp);
void consnap_session_start(ConsnapTask *task, bool argument);

/* Start an epoch in an idle session.  The flags are those of a request. */
void consnap_session_capture(const ConsnapEpochId *base, uint64_t flags);
bool consnap_session_has_captured(void);

#endif

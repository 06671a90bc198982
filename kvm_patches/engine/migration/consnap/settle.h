/*
 * Continuous snapshots: bringing all disks to rest at one moment
 *
 * No request may be in flight at the instant.  The guest runs while the old
 * ones finish.  Each disk is held only for as long as it needs for that
 * itself: the slowest first, and the quickest at the last moment.
 *
 * SPDX-License-Identifier: GPL-2.0-or-later
 */

#ifndef CONSNAP_SETTLE_H
#define CONSNAP_SETTLE_H

/* With the BQL held.  @name must last until the disk is removed. */
void consnap_settle_add(BlockBackend *blk, const char *name);
void consnap_settle_remove(BlockBackend *blk);

/* As the handlers of the same names */
bool consnap_settle_begin(bool stay_paused, Error **errp);
bool consnap_settle_prepare(bool last);
bool consnap_settle_may_pause(Error **errp);
bool consnap_settle_may_save(Error **errp);
void consnap_settle_resume(void);

/* With the BQL: whether a pause is waiting for the disk to rest */
bool consnap_settle_is_held(BlockBackend *blk);

#endif

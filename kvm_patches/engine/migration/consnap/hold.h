/*
 * Continuous snapshots: keeping new requests from a virtio disk
 *
 * Requests stay in the ring, which a device reads when it starts.  A SCSI
 * controller has one ring for all its disks.  While only some of them are
 * held, their requests are parked as they would be after an I/O error.
 *
 * SPDX-License-Identifier: GPL-2.0-or-later
 */

#ifndef CONSNAP_HOLD_H
#define CONSNAP_HOLD_H

/* All need the BQL, and take effect with consnap_hold_commit(). */

/* Whether the disk's device can leave its requests waiting and be saved so */
bool consnap_can_hold(BlockBackend *blk);
void consnap_hold_set(BlockBackend *blk, bool held);
void consnap_hold_forget(BlockBackend *blk);
/* With @all, controllers that have no disk are held too. */
void consnap_hold_commit(bool all);

/* From the main loop: wait for the I/O threads to finish what they are at. */
void consnap_hold_sync_threads(void);

/* For the pause: deliver the interrupts that only a stop would otherwise. */
void consnap_hold_flush_interrupts(void);

/* Have @vdev look at each of its queues, as if the guest had asked it to. */
void consnap_kick_queues(VirtIODevice *vdev);

#endif

/*
 * Continuous snapshots: what the rest of QEMU calls
 *
 * SPDX-License-Identifier: GPL-2.0-or-later
 */

#ifndef MIGRATION_CONSNAP_H
#define MIGRATION_CONSNAP_H

/* Give up the dirty log and userfaultfd.  Call with the BQL held. */
void consnap_yield_ram(void);

/* RAM and disks are about to be replaced.  Call with the BQL held. */
void consnap_before_load(void);

/* A range is about to lose its contents.  Call with the BQL held. */
void consnap_before_ram_discard(RAMBlock *rb, uint64_t start, size_t length);

/*
 * Whether @vdev must ignore a kick for now.  Its queues are kicked again
 * when the hold ends.
 */
bool consnap_holds_requests(VirtIODevice *vdev);

/*
 * Whether the VM is starting after a pause that the guest must not notice:
 * its clocks have run on, and must not be set back.
 */
bool consnap_is_resuming(void);

/* False while a rewind is half done.  Call with the BQL held. */
bool consnap_may_run(Error **errp);

/*
 * While this is set, under the BQL, it is offered each field that vmstate
 * saves.  It returns whether it has saved the field's elements itself.
 */
struct VMStateField;
typedef bool ConsnapPutArray(QEMUFile *f, const struct VMStateField *field,
                             const uint8_t *elements, int count, int size);
extern ConsnapPutArray *vmstate_put_array;

#endif

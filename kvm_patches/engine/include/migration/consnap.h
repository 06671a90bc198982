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

/* Part of @rb is about to be mapped anew.  Call with the BQL held. */
void consnap_before_ram_remap(RAMBlock *rb);

/*
 * Whether @vdev must ignore a kick for now.  Its queues are kicked again
 * when the hold ends.
 */
bool consnap_holds_requests(VirtIODevice *vdev);

/* Whether the VM stops, or starts again, for a pause that @vdev can ignore */
bool consnap_leaves_running(VirtIODevice *vdev);

/*
 * Whether an enqueued @req must not start for now.  It is then marked for
 * scsi_device_retry_requests(), which is called when the hold ends.
 */
struct SCSIRequest;
bool consnap_parks_request(struct SCSIRequest *req);

/*
 * Whether the VM stops, or starts again, for a pause of milliseconds.  No
 * other process may be waited for.
 */
bool consnap_is_brief_pause(void);

/*
 * Whether the devices are being saved for a point.  The VM is stopped then,
 * and what a device has noted at its stop or its load still holds.
 */
bool consnap_is_saving_devices(void);

/*
 * While consnap_is_saving_devices(): as qemu_put_buffer(), but the bytes are
 * copied after the pause.  They must last until @release is called on @owner,
 * under the BQL, and change only after consnap_before_device_write().
 */
void consnap_put_later(QEMUFile *f, const void *data, size_t size,
                       GDestroyNotify release, void *owner);
void consnap_before_device_write(const void *data);

/*
 * Whether the VM is starting after a pause that the guest must not notice:
 * its clocks have run on, and must not be set back.
 */
bool consnap_is_resuming(void);

/*
 * Start to fetch the TPM emulator's state in the background, if the TPM is
 * idle.  Returns false, once, if the last fetch has failed.  Needs the BQL.
 */
bool tpm_emulator_prefetch(void);

/* Whether the TPM, if any, can be saved without a word to its emulator */
bool tpm_emulator_is_prefetched(void);

/* False while a rewind is half done, or a fill is stuck.  Needs the BQL. */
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

/*
 * Continuous snapshots: fetching the TPM emulator's state ahead of a pause
 *
 * SPDX-License-Identifier: GPL-2.0-or-later
 */

/* QEMU has one TPM at most, for all of its life.  Guarded by the BQL. */
static struct {
    TPMEmulator *tpm;
    QemuSemaphore started;
    bool running;
    bool failed;
} prefetch;

static void tpm_emulator_prefetch_done(void *opaque)
{
    prefetch.running = false;
    prefetch.failed = !opaque;
}

static void *tpm_emulator_prefetch_thread(void *opaque)
{
    TPMEmulator *tpm = opaque;
    bool fetched;

    /* Whoever else saves or loads the blobs takes this mutex first. */
    qemu_rec_mutex_lock(&tpm->mutex);
    qemu_sem_post(&prefetch.started);

    /* An emulator may unlock its storage as it hands over the last blob. */
    fetched = !tpm_emulator_get_state_blobs(tpm) &&
              !tpm_emulator_lock_storage(tpm);
    if (!fetched) {
        qatomic_set(&tpm->blobs_are_current, false);
    }
    qemu_rec_mutex_unlock(&tpm->mutex);

    aio_bh_schedule_oneshot(qemu_get_aio_context(), tpm_emulator_prefetch_done,
                            fetched ? tpm : NULL);
    return NULL;
}

bool tpm_emulator_prefetch(void)
{
    TPMEmulator *tpm = prefetch.tpm;
    QemuThread thread;

    if (prefetch.failed) {
        prefetch.failed = false;
        return false;
    }
    if (prefetch.running || TPM_BACKEND(tpm)->cmd) {
        return true;
    }

    /* From here on, any use of the TPM takes this back. */
    qatomic_set(&tpm->blobs_are_current, true);
    prefetch.running = true;
    qemu_thread_create(&thread, "tpm-prefetch", tpm_emulator_prefetch_thread,
                       tpm, QEMU_THREAD_DETACHED);
    qemu_sem_wait(&prefetch.started);
    return true;
}

bool tpm_emulator_is_prefetched(void)
{
    TPMEmulator *tpm = prefetch.tpm;

    return !tpm || (!prefetch.running && !TPM_BACKEND(tpm)->cmd &&
                    qatomic_read(&tpm->blobs_are_current));
}

static void tpm_emulator_prefetch_init(TPMEmulator *tpm)
{
    prefetch.tpm = tpm;
    qemu_sem_init(&prefetch.started, 0);
}

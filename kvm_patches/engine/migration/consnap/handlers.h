/*
 * Continuous snapshots: how RAM, disks and the TPM take part in an epoch
 *
 * SPDX-License-Identifier: GPL-2.0-or-later
 */

#ifndef CONSNAP_HANDLERS_H
#define CONSNAP_HANDLERS_H

#include "qapi/qapi-builtin-types.h"

typedef struct ConsnapOptions {
    int userfaultfd_device;     /* an open /dev/userfaultfd, or -1 */
    uint64_t staging_size;
    uint64_t copy_ahead_size;
    uint32_t max_remainder;     /* pages */
    uint32_t linger_ms;         /* once the agent has gone */
    const strList *unshared;    /* serials; valid only while attaching */
    bool allow_encrypted;
    bool skip_copy_on_write;
} ConsnapOptions;

/*
 * Every handler is optional, and runs under the BQL unless it says otherwise.
 * They are listed in the order of their calls.
 */
typedef struct ConsnapHandlers {
    /* An agent has come.  @detach is called also if this fails. */
    bool (*attach)(const ConsnapOptions *options, Error **errp);

    /* Add a region for whatever the machine has and no region covers. */
    bool (*add_regions)(Error **errp);
    /* Whether there is nothing of that sort */
    bool (*has_all_regions)(void);

    /* A guest that is to stay paused can wait longer for its instant. */
    bool (*begin)(bool stay_paused, Error **errp);

    /*
     * In the save thread, without the BQL: do all that can be done while the
     * guest runs, or abandon the epoch.  Unless this is the @last pass, return
     * false to have the others make up for the time that it took.
     */
    bool (*prepare)(bool last);

    /*
     * Whether the instant can be had without a wait: asked in the main loop
     * before the guest is stopped, and again once it is.  If this or
     * @freeze_locked fails, the guest runs on and @prepare is called again.
     */
    bool (*may_pause)(Error **errp);
    bool (*may_save)(Error **errp);

    /*
     * The instant, with the devices saved: after this, a write saves what it
     * is about to replace.  Only the first that has one may fail.
     */
    bool (*freeze_locked)(Error **errp);

    /* Follows @prepare, with or without a pause: hold nothing up any more. */
    void (*resume)(void);

    /* All is sent, unless the epoch was abandoned.  It still can be. */
    void (*end)(void);

    /* Outside an epoch: count changes from now on, if none are counted. */
    bool (*restart)(Error **errp);

    /* In the save thread, with or without the BQL */
    void (*detach)(void);
} ConsnapHandlers;

/* Ends with NULL. */
extern const ConsnapHandlers *const consnap_handlers[];

#define CONSNAP_FOREACH_HANDLER(h, name)                                    \
    for (int h##_index = 0; consnap_handlers[h##_index]; h##_index++)       \
        for (const ConsnapHandlers *h = consnap_handlers[h##_index];        \
             h && h->name; h = NULL)

#endif

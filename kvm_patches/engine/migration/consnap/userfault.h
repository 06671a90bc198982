/*
 * Continuous snapshots: the one userfaultfd, and its fault thread
 *
 * SPDX-License-Identifier: GPL-2.0-or-later
 */

#ifndef CONSNAP_USERFAULT_H
#define CONSNAP_USERFAULT_H

typedef struct ConsnapFaultHandlers {
    /* Must lift the protection at @address.  It may wait for a lock. */
    void (*write)(uint8_t *address, int thread_id);
    /* Must see that a page comes to be at @address, and wait for nothing. */
    void (*missing)(uint8_t *address);
} ConsnapFaultHandlers;

/* With the BQL.  @device_fd is an open /dev/userfaultfd, or -1. */
bool consnap_userfault_open(int device_fd, const ConsnapFaultHandlers *handlers,
                            Error **errp);
/* Once for each open.  The last unregisters every block. */
void consnap_userfault_close(void);

/* Fails for memory that the kernel cannot protect, such as a file's. */
bool consnap_wp_register(void *host, uint64_t size);
void consnap_wp_unregister(void *host, uint64_t size);
/* Before Linux 6.4, the range must lie within one of the kernel's mappings. */
bool consnap_wp_set(void *host, uint64_t size, bool protect);

/* Have missing pages of a registered block fault too.  It counts as an open. */
bool consnap_missing_catch(void *host, uint64_t size);
bool consnap_userfault_is_catching(void);
/* This unregisters the block altogether, and needs a close besides. */
void consnap_missing_release(void *host, uint64_t size);

/* Each wakes whoever waits.  The first returns 0 or -errno. */
int consnap_missing_copy(void *host, const void *data, uint64_t size);
/* As far as the pages are missing */
void consnap_missing_zero(void *host, uint64_t size);
void consnap_missing_wake(void *host, uint64_t size);

#endif

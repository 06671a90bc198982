/*
 * Continuous snapshots: userfaultfd write protection and its fault thread
 *
 * SPDX-License-Identifier: GPL-2.0-or-later
 */

#ifndef CONSNAP_WRITE_PROTECT_H
#define CONSNAP_WRITE_PROTECT_H

/* Runs in the fault thread, and must lift the protection at @address. */
typedef void ConsnapFaultHandler(uint8_t *address, int thread_id);

/* @device_fd is an open /dev/userfaultfd, or -1. */
bool consnap_wp_open(int device_fd, ConsnapFaultHandler *handler, Error **errp);
/* Unregisters every block, and releases any last writer. */
void consnap_wp_close(void);

/* Fails for memory that the kernel cannot protect, such as a file's. */
bool consnap_wp_register(void *host, uint64_t size);
void consnap_wp_unregister(void *host, uint64_t size);
/* Before Linux 6.4, the range must lie within one of the kernel's mappings. */
bool consnap_wp_set(void *host, uint64_t size, bool protect);

#endif

/*
 * Continuous snapshots: stopping the vCPUs, and fetching their state from KVM
 *
 * SPDX-License-Identifier: GPL-2.0-or-later
 */

#ifndef CONSNAP_VCPUS_H
#define CONSNAP_VCPUS_H

/* Both are called in the main loop, and drop the BQL while they wait. */

/* As pause_all_vcpus(), which wakes every vCPU again as each one stops. */
void consnap_vcpus_stop(void);

/* As cpu_synchronize_all_states(), which fetches one after the other. */
void consnap_vcpus_fetch(void);

#endif

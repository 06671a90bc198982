/*
 * Continuous snapshots: lending the save thread the main loop
 *
 * SPDX-License-Identifier: GPL-2.0-or-later
 */

#ifndef CONSNAP_MAIN_LOOP_H
#define CONSNAP_MAIN_LOOP_H

/*
 * Call @function where monitor commands run, and wait for it.  Unlike holding
 * the BQL, this keeps them out even while @function waits for something.
 */
void consnap_in_main_loop(void (*function)(void *), void *opaque);

#endif

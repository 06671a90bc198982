/*
 * Continuous snapshots: bulky device state, which is copied after the pause
 *
 * SPDX-License-Identifier: GPL-2.0-or-later
 */

#ifndef CONSNAP_BULK_H
#define CONSNAP_BULK_H

#include "io/channel-buffer.h"

/* In the pause: the devices are about to be saved into @buffer. */
void consnap_bulk_begin(QIOChannelBuffer *buffer);

/*
 * In the save thread, without the BQL: return the buffer's bytes from @start
 * on, with what consnap_put_later() left out.
 */
GByteArray *consnap_bulk_join(size_t start);

/* In the save thread, without the BQL, whether or not there was an instant */
void consnap_bulk_end(void);

#endif

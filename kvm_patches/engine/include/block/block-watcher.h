/*
 * Watching the writes of a BlockBackend
 *
 * SPDX-License-Identifier: GPL-2.0-or-later
 */

#ifndef BLOCK_WATCHER_H
#define BLOCK_WATCHER_H

#include "qemu/coroutine.h"
#include "qemu/iov.h"

typedef struct BlockWatcher {
    /* Runs before a write or a discard, which waits for it to return. */
    void coroutine_fn (*before_write)(BlockBackend *blk, int64_t offset,
                                      int64_t bytes);
    void (*resized)(BlockBackend *blk);
} BlockWatcher;

/* @watcher is never removed, so it must live as long as the process. */
void blk_set_watcher(BlockBackend *blk, const BlockWatcher *watcher);

/*
 * Read without spending the device's I/O limits and without queuing behind a
 * drain.  The caller must count as a request in flight on @blk.
 */
int coroutine_fn blk_co_watcher_preadv(BlockBackend *blk, int64_t offset,
                                       QEMUIOVector *qiov);

unsigned int blk_get_in_flight(BlockBackend *blk);

#endif

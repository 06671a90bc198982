/*
 * Watching the requests of a BlockBackend
 *
 * SPDX-License-Identifier: GPL-2.0-or-later
 */

#ifndef BLOCK_WATCHER_H
#define BLOCK_WATCHER_H

#include "qemu/coroutine.h"
#include "qemu/iov.h"

typedef struct BlockWatcher {
    /*
     * The request waits for these to return 0, or fails with their -errno.
     * A discard counts as a write.
     */
    int coroutine_fn (*before_read)(BlockBackend *blk, int64_t offset,
                                    int64_t bytes);
    int coroutine_fn (*before_write)(BlockBackend *blk, int64_t offset,
                                     int64_t bytes);
    void (*resized)(BlockBackend *blk);
} BlockWatcher;

/* @watcher is never removed, so it must live as long as the process. */
void blk_set_watcher(BlockBackend *blk, const BlockWatcher *watcher);

/*
 * These pass the watcher, spend none of the device's I/O limits, and do not
 * queue behind a drain.  The caller must count as a request in flight on @blk.
 */
int coroutine_fn blk_co_watcher_preadv(BlockBackend *blk, int64_t offset,
                                       QEMUIOVector *qiov);
/* A NULL @data stands for zeroes. */
int coroutine_fn blk_co_watcher_pwrite(BlockBackend *blk, int64_t offset,
                                       int64_t bytes, const void *data);
int coroutine_fn blk_co_watcher_flush(BlockBackend *blk);

unsigned int blk_get_in_flight(BlockBackend *blk);

#endif

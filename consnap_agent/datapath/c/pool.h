/* Sharing a batch out among a bounded number of threads */
#ifndef POOL_H
#define POOL_H

#include "scratch.h"

#define MAX_THREADS 16

/* Does the rows from `first` up to `stop`. */
typedef void Work(void *batch, Scratch *scratch, uint32_t first, uint32_t stop);

/*
 * Does all rows, `step` at a time. The caller is one of the `threads`, and never waits for a
 * helper that has not begun. Returns 0 or an errno.
 */
int pool_run(Work *work, void *batch, uint32_t count, uint32_t step, unsigned threads);

#endif

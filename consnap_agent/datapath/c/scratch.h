/* What each thread keeps between batches */
#ifndef SCRATCH_H
#define SCRATCH_H

#include <stdbool.h>

#include "seal.h"

#define MAX_UNIT_SIZE (1 << 20)
/* No frame is longer, whatever a damaged map may say. */
#define MAX_FRAME_SIZE (2 * MAX_UNIT_SIZE)

/* Frames that lie close together are read with one system call. */
typedef struct {
    int fd;
    int64_t start, end;
    uint8_t bytes[MAX_FRAME_SIZE];
    /* For sealed frames */
    Gcm gcm;
    uint8_t opened[MAX_FRAME_SIZE];
} Window;

/* Only the pages that are used become resident. */
typedef struct {
    ZstdCompressor *compressor;
    ZstdDecompressor *decompressor;
    /* How many keys in a row have given no delta */
    unsigned misses;
    /* How often in a row LZ4 was not enough, and how many more units go to zstd without a try */
    unsigned lz4_failures, zstd_turns;
    Gcm sealer;
    Window frames, keys;
    _Alignas(16) uint8_t key[MAX_UNIT_SIZE];
    _Alignas(16) uint8_t lines[MAX_UNIT_SIZE];
} Scratch;

/* The calling thread's, or NULL if there is no memory for it */
Scratch *scratch_get(void);

#endif

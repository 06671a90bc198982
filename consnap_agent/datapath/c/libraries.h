/*
 * The few calls that are made into libzstd, liblz4 and libxxhash.
 *
 * All belong to their libraries' stable ABIs. They are declared here, so that a host needs only a
 * compiler and the libraries themselves, and not their development packages.
 */
#ifndef LIBRARIES_H
#define LIBRARIES_H

#include <stddef.h>
#include <stdint.h>

typedef struct ZstdCompressor ZstdCompressor;
typedef struct ZstdDecompressor ZstdDecompressor;

ZstdCompressor *ZSTD_createCCtx(void);
size_t ZSTD_freeCCtx(ZstdCompressor *);
size_t ZSTD_compressCCtx(ZstdCompressor *, void *to, size_t room, const void *from, size_t size,
                         int level);
ZstdDecompressor *ZSTD_createDCtx(void);
size_t ZSTD_freeDCtx(ZstdDecompressor *);
size_t ZSTD_decompressDCtx(ZstdDecompressor *, void *to, size_t room, const void *from,
                           size_t size);
size_t ZSTD_findFrameCompressedSize(const void *from, size_t size);
unsigned ZSTD_isError(size_t result);

int LZ4_compress_default(const char *from, char *to, int size, int room);
int LZ4_decompress_safe(const char *from, char *to, int size, int room);

typedef struct {
    uint64_t low, high;
} Xxh128;

Xxh128 XXH3_128bits_withSeed(const void *data, size_t size, uint64_t seed);
/* The same with the CPU's widest vectors. Not every build of the library has it. */
Xxh128 XXH3_128bits_withSeed_dispatch(const void *data, size_t size, uint64_t seed)
    __attribute__((weak));

#endif

/*
 * The few calls that are made into libzstd, liblz4, libxxhash and libcrypto.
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

typedef struct EvpContext EvpContext;
typedef struct EvpCipher EvpCipher;

enum { EVP_GET_TAG = 0x10, EVP_SET_TAG = 0x11 };

const EvpCipher *EVP_aes_256_gcm(void);
EvpContext *EVP_CIPHER_CTX_new(void);
void EVP_CIPHER_CTX_free(EvpContext *);
int EVP_CIPHER_CTX_ctrl(EvpContext *, int what, int size, void *data);
int EVP_CipherInit_ex(EvpContext *, const EvpCipher *, void *engine, const uint8_t *key,
                      const uint8_t *nonce, int encrypts);
int EVP_CipherUpdate(EvpContext *, uint8_t *to, int *written, const uint8_t *from, int size);
int EVP_CipherFinal_ex(EvpContext *, uint8_t *to, int *written);

#endif

#include "scratch.h"

#include <pthread.h>
#include <sys/mman.h>

static pthread_key_t key;
static bool has_key;

static void scratch_free(void *opaque)
{
    Scratch *scratch = opaque;

    ZSTD_freeCCtx(scratch->compressor);
    ZSTD_freeDCtx(scratch->decompressor);
    gcm_free(&scratch->sealer);
    gcm_free(&scratch->frames.gcm);
    gcm_free(&scratch->keys.gcm);
    munmap(scratch, sizeof(*scratch));
}

__attribute__((constructor)) static void create_key(void)
{
    has_key = !pthread_key_create(&key, scratch_free);
}

Scratch *scratch_get(void)
{
    Scratch *scratch = has_key ? pthread_getspecific(key) : NULL;

    if (scratch || !has_key) {
        return scratch;
    }
    scratch = mmap(NULL, sizeof(*scratch), PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS,
                   -1, 0);
    if (scratch == MAP_FAILED) {
        return NULL;
    }
    madvise(scratch, sizeof(*scratch), MADV_NOHUGEPAGE);
    scratch->compressor = ZSTD_createCCtx();
    scratch->decompressor = ZSTD_createDCtx();
    if (!scratch->compressor || !scratch->decompressor || pthread_setspecific(key, scratch)) {
        scratch_free(scratch);
        return NULL;
    }
    return scratch;
}

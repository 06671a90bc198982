/* The library's entry points, which native.py calls. Each does a batch, and returns an errno or 0. */
#include <endian.h>
#include <errno.h>
#include <string.h>

#include "frames.h"
#include "pool.h"
#include "sources.h"

#define EXPORT __attribute__((visibility("default")))

/* Raise it here and in native.py whenever a structure or an entry point changes. */
EXPORT const uint32_t consnap_abi = 2;

/* What a thread takes on at a time */
#define STEP_SIZE (128 * 1024)

/* After so many useless keys in a row, only some are read, until one is of use again. */
#define PATIENCE 32
#define SKIPPED_KEYS 7

typedef struct {
    uint64_t words[2];
} Hash;

/* As Outcome and RESULT in base.py */
enum { UNCHANGED, ZEROES, WHOLE, DELTA };

typedef struct {
    Hash hash;
    uint32_t length;
    uint32_t outcome;
} Result;

/* As _Batch in native.py */
typedef struct {
    uint8_t *rows;
    uint64_t stride;
    uint64_t seed;
    uint32_t count;
    uint32_t unit_size;
    uint32_t threads;
    uint32_t codecs;
    /* The most that a delta may take, in eighths of its key */
    uint32_t delta_eighths;
    uint32_t tries_every_key;
    Hash *hashes;
    Sources frames, keys;
    Result *results;
    uint8_t *is_bad;
    uint8_t *output;
    uint64_t output_size;
} Batch;

static uint8_t *row_of(const Batch *batch, uint32_t index)
{
    return batch->rows + index * batch->stride;
}

/* In the byte order of the canonical digest */
static Hash hash_of(const Batch *batch, const uint8_t *row)
{
    Xxh128 hash = XXH3_128bits_withSeed_dispatch
                      ? XXH3_128bits_withSeed_dispatch(row, batch->unit_size, batch->seed)
                      : XXH3_128bits_withSeed(row, batch->unit_size, batch->seed);

    return (Hash){{htobe64(hash.high), htobe64(hash.low)}};
}

static Hash identity_of(const Batch *batch, const uint8_t *row)
{
    return is_zero(row, batch->unit_size) ? (Hash){{0, 0}} : hash_of(batch, row);
}

static bool is_same(Hash a, Hash b)
{
    return a.words[0] == b.words[0] && a.words[1] == b.words[1];
}

/* Returns how many bytes of `data` then lie in words that are not zero. */
static size_t xor_into(uint8_t *restrict data, const uint8_t *restrict other, size_t size)
{
    size_t words = 0;

    for (size_t start = 0; start < size; start += 8) {
        uint64_t a, b;

        memcpy(&a, data + start, 8);
        memcpy(&b, other + start, 8);
        a ^= b;
        memcpy(data + start, &a, 8);
        /* As `a != 0`, in a form that SSE2 can do for two at once */
        words += (a | -a) >> 63;
    }
    return 8 * words;
}

static bool read_key(Batch *batch, Scratch *scratch, uint32_t index, uint32_t stop)
{
    const uint8_t *frame = fetch_opened(&batch->keys, &scratch->keys, index, stop);

    return frame && frame_decode(scratch, frame, opened_length(&batch->keys, index), scratch->key,
                                 batch->unit_size);
}

static uint32_t step_of(const Batch *batch)
{
    return batch->unit_size < STEP_SIZE ? STEP_SIZE / batch->unit_size : 1;
}

static int run(Work *work, Batch *batch)
{
    uint32_t size = batch->unit_size;

    if (size < 4096 || size > MAX_UNIT_SIZE || size % 4096 || batch->stride < size ||
        batch->count > INT32_MAX) {
        return EINVAL;
    }
    return pool_run(work, batch, batch->count, step_of(batch), batch->threads);
}

static void identify(void *opaque, Scratch *scratch, uint32_t first, uint32_t stop)
{
    Batch *batch = opaque;

    (void)scratch;
    for (uint32_t i = first; i < stop; i++) {
        batch->hashes[i] = identity_of(batch, row_of(batch, i));
    }
}

EXPORT int consnap_identify(Batch *batch)
{
    return run(identify, batch);
}

/* Returns the length of a delta that is worth its second read at a restore, or else 0. */
static size_t encode_delta(Batch *batch, Scratch *scratch, uint32_t index, uint8_t *frame)
{
    size_t key_length = opened_length(&batch->keys, index), length = 0;

    if (!key_length) {
        return 0;
    }
    if (!batch->tries_every_key && ++scratch->misses > PATIENCE &&
        scratch->misses % (SKIPPED_KEYS + 1)) {
        return 0;
    }
    /* Measured on compilers and caches: if more has changed, a new key pays for itself. */
    if (read_key(batch, scratch, index, index + 1) &&
        xor_into(scratch->key, row_of(batch, index), batch->unit_size) <= key_length) {
        length = frame_encode(scratch, scratch->key, batch->unit_size, batch->codecs, frame);
    }
    if (!length || 8 * length > batch->delta_eighths * key_length) {
        return 0;
    }
    scratch->misses = 0;
    return length;
}

static size_t slot_size(const Batch *batch)
{
    return batch->unit_size + FRAME_SLACK(batch->unit_size);
}

static void encode(void *opaque, Scratch *scratch, uint32_t first, uint32_t stop)
{
    Batch *batch = opaque;
    uint8_t *frame = batch->output + first * slot_size(batch);

    window_clear(&scratch->keys);
    for (uint32_t i = first; i < stop; i++) {
        const uint8_t *row = row_of(batch, i);
        Result result = {.hash = identity_of(batch, row)};

        if (is_same(result.hash, batch->hashes[i])) {
            result.outcome = UNCHANGED;
        } else if (is_same(result.hash, (Hash){{0, 0}})) {
            result.outcome = ZEROES;
        } else if ((result.length = encode_delta(batch, scratch, i, frame))) {
            result.outcome = DELTA;
        } else {
            result.length = frame_encode(scratch, row, batch->unit_size, batch->codecs, frame);
            result.outcome = WHOLE;
        }
        batch->results[i] = result;
        frame += result.length;
    }
}

/* `hashes` are those of the units as they were. `output_size` becomes that of all frames. */
EXPORT int consnap_encode(Batch *batch)
{
    int error = batch->output_size < batch->count * slot_size(batch) ? EINVAL : run(encode, batch);

    batch->output_size = 0;
    for (uint32_t i = 0; i < batch->count && !error;) {
        const uint8_t *frames = batch->output + i * slot_size(batch);
        size_t size = 0;

        for (uint32_t stop = i + step_of(batch); i < stop && i < batch->count; i++) {
            size += batch->results[i].length;
            error = batch->results[i].outcome == WHOLE && !batch->results[i].length ? ENOMEM : error;
        }
        memmove(batch->output + batch->output_size, frames, size);
        batch->output_size += size;
    }
    return error;
}

static bool decode_row(Batch *batch, Scratch *scratch, uint32_t index, uint32_t stop)
{
    const uint8_t *frame = fetch_opened(&batch->frames, &scratch->frames, index, stop);
    uint8_t *row = row_of(batch, index);

    if (!frame ||
        !frame_decode(scratch, frame, opened_length(&batch->frames, index), row,
                      batch->unit_size)) {
        return false;
    }
    if (batch->keys.places[index].length) {
        if (!read_key(batch, scratch, index, stop)) {
            return false;
        }
        xor_into(row, scratch->key, batch->unit_size);
    }
    return !batch->hashes || is_same(hash_of(batch, row), batch->hashes[index]);
}

static void decode(void *opaque, Scratch *scratch, uint32_t first, uint32_t stop)
{
    Batch *batch = opaque;

    window_clear(&scratch->frames);
    window_clear(&scratch->keys);
    for (uint32_t i = first; i < stop; i++) {
        batch->is_bad[i] = !decode_row(batch, scratch, i, stop);
    }
}

EXPORT int consnap_decode(Batch *batch)
{
    int error = run(decode, batch);

    return error ? error : batch->frames.error ? batch->frames.error : batch->keys.error;
}

/* Joins the frames, unopened. One thread is enough for a copy. */
EXPORT int consnap_gather(Batch *batch)
{
    Scratch *scratch = scratch_get();
    uint64_t filled = 0;

    if (!scratch) {
        return ENOMEM;
    }
    window_clear(&scratch->frames);
    for (uint32_t i = 0; i < batch->count; i++) {
        const uint8_t *frame = fetch(&batch->frames, &scratch->frames, i, batch->count);
        uint32_t length = batch->frames.places[i].length;

        batch->is_bad[i] = !frame || length > batch->output_size - filled;
        if (!batch->is_bad[i]) {
            memcpy(batch->output + filled, frame, length);
            filled += length;
        }
    }
    return batch->frames.error;
}

/* Seals frames that follow one another from `position`. One thread keeps up with several codecs. */
EXPORT int consnap_seal(const uint8_t *frames, const uint32_t *lengths, uint32_t count,
                        int64_t position, const uint8_t *key, const uint8_t *salts,
                        uint8_t *sealed)
{
    Scratch *scratch = scratch_get();

    for (uint32_t i = 0; i < count && scratch; i++) {
        memcpy(sealed, salts + (size_t)i * SALT_SIZE, SALT_SIZE);
        if (!frame_seal(&scratch->sealer, key, position, frames, lengths[i], sealed)) {
            return EIO;
        }
        frames += lengths[i];
        sealed += lengths[i] + SEAL_SIZE;
        position += lengths[i] + SEAL_SIZE;
    }
    return scratch ? 0 : ENOMEM;
}

#include "frames.h"

#include <endian.h>
#include <string.h>

enum {
    TAG_RAW = 0x00,
    TAG_LZ4 = 0x01,
    TAG_SPARSE = 0x02,
    /* The first byte of zstd's own magic number */
    TAG_ZSTD = 0x28,
};

#define LINES 64
#define SPARSE_HEADER_SIZE (1 + LINES / 8)

/* Below this, zstd's header and tables cost more than they save. */
#define MIN_ZSTD_SIZE 256

/* So many samples of noise have about 162 different values, and of text or code far fewer. */
#define SAMPLES 256
#define NOISY_VALUES 146

/* Neighbouring units are alike as a rule, so where LZ4 was not enough it is tried ever less often. */
#define MAX_ZSTD_TURNS 15

bool is_zero(const uint8_t *data, size_t size)
{
    for (size_t start = 0; start < size; start += 64) {
        uint64_t words[8], any = 0;

        memcpy(words, data + start, sizeof(words));
        for (int i = 0; i < 8; i++) {
            any |= words[i];
        }
        if (any) {
            return false;
        }
    }
    return true;
}

/* Whether entropy coding, which is all that zstd has over LZ4, would gain nothing */
static bool is_noise(const uint8_t *data, size_t size)
{
    /* Odd, so that the samples do not all fall on one byte of the words. */
    size_t stride = (size / SAMPLES - 1) | 1;
    uint8_t seen[256] = {0};
    unsigned values = 0;

    for (size_t i = 0; i < SAMPLES; i++) {
        seen[data[i * stride]] = 1;
    }
    for (size_t i = 0; i < sizeof(seen); i++) {
        values += seen[i];
    }
    return values >= NOISY_VALUES;
}

static size_t with_zstd(Scratch *scratch, const uint8_t *data, size_t size, int level,
                        uint8_t *frame, size_t room)
{
    size_t length = ZSTD_compressCCtx(scratch->compressor, frame, room, data, size, level);

    return ZSTD_isError(length) ? 0 : length;
}

static size_t with_lz4(const uint8_t *data, size_t size, uint8_t *frame, size_t room)
{
    int length = size ? LZ4_compress_default((const char *)data, (char *)frame + 1, size, room - 1)
                      : 0;

    frame[0] = TAG_LZ4;
    return length > 0 ? 1 + length : 0;
}

/* Takes at most one byte more than the data. */
static size_t compress(Scratch *scratch, const uint8_t *data, size_t size, Codecs codecs,
                       uint8_t *frame, size_t room)
{
    int level = codecs == CODECS_SMALL ? 1 : -1;
    size_t length;

    if (codecs == CODECS_FASTEST || size < MIN_ZSTD_SIZE || is_noise(data, size)) {
        length = with_lz4(data, size, frame, room);
    } else if (scratch->zstd_turns) {
        scratch->zstd_turns--;
        length = with_zstd(scratch, data, size, level, frame, room);
    } else {
        length = with_lz4(data, size, frame, room);
        if (length >= SAMPLES && !is_noise(frame, length)) {
            scratch->zstd_turns = scratch->lz4_failures / 2;
            scratch->lz4_failures += scratch->zstd_turns < MAX_ZSTD_TURNS;
            length = with_zstd(scratch, data, size, level, frame, room);
        } else {
            scratch->lz4_failures = 0;
        }
    }
    if (length && length <= size) {
        return length;
    }
    frame[0] = TAG_RAW;
    memcpy(frame + 1, data, size);
    return 1 + size;
}

size_t frame_encode(Scratch *scratch, const uint8_t *unit, size_t size, Codecs codecs,
                    uint8_t *frame)
{
    size_t line_size = size / LINES, room = size + FRAME_SLACK(size), packed = 0;
    uint64_t mask = 0;

    if (codecs == CODECS_ZSTD_SMALL || codecs == CODECS_ZSTD_QUICK) {
        return with_zstd(scratch, unit, size, codecs == CODECS_ZSTD_SMALL ? 1 : -1, frame, room);
    }

    for (int line = 0; line < LINES; line++) {
        mask |= (uint64_t)!is_zero(unit + line * line_size, line_size) << line;
    }
    /* A few lines of zeroes are not worth the mask and the copy. */
    if (__builtin_popcountll(mask) > LINES - LINES / 8) {
        return compress(scratch, unit, size, codecs, frame, room);
    }

    for (uint64_t rest = mask; rest; rest &= rest - 1) {
        memcpy(scratch->lines + packed, unit + __builtin_ctzll(rest) * line_size, line_size);
        packed += line_size;
    }
    frame[0] = TAG_SPARSE;
    mask = htole64(mask);
    memcpy(frame + 1, &mask, sizeof(mask));
    return SPARSE_HEADER_SIZE + compress(scratch, scratch->lines, packed, codecs,
                                         frame + SPARSE_HEADER_SIZE, room - SPARSE_HEADER_SIZE);
}

static bool expand(Scratch *scratch, const uint8_t *frame, size_t length, uint8_t *data,
                   size_t size)
{
    switch (length ? frame[0] : -1) {
    case TAG_RAW:
        if (length - 1 != size) {
            return false;
        }
        memcpy(data, frame + 1, size);
        return true;
    case TAG_LZ4:
        return size && LZ4_decompress_safe((const char *)frame + 1, (char *)data, length - 1,
                                           size) == (int)size;
    case TAG_ZSTD:
        return size && ZSTD_findFrameCompressedSize(frame, length) == length &&
               ZSTD_decompressDCtx(scratch->decompressor, data, size, frame, length) == size;
    default:
        return false;
    }
}

bool frame_decode(Scratch *scratch, const uint8_t *frame, size_t length, uint8_t *unit,
                  size_t size)
{
    size_t line_size = size / LINES;
    const uint8_t *line = scratch->lines;
    uint64_t mask;

    if (length < SPARSE_HEADER_SIZE || frame[0] != TAG_SPARSE) {
        return expand(scratch, frame, length, unit, size);
    }

    memcpy(&mask, frame + 1, sizeof(mask));
    mask = le64toh(mask);
    if (!expand(scratch, frame + SPARSE_HEADER_SIZE, length - SPARSE_HEADER_SIZE, scratch->lines,
                __builtin_popcountll(mask) * line_size)) {
        return false;
    }
    memset(unit, 0, size);
    for (; mask; mask &= mask - 1, line += line_size) {
        memcpy(unit + __builtin_ctzll(mask) * line_size, line, line_size);
    }
    return true;
}

/* One unit to one frame and back. docs/store-format.md describes the frames. */
#ifndef FRAMES_H
#define FRAMES_H

#include "scratch.h"

/* A frame takes at most so much more than its unit. As in base.py. */
#define FRAME_SLACK(unit_size) ((unit_size) / 128 + 128)

/* As Codecs in base.py */
typedef enum {
    CODECS_SMALL,
    CODECS_QUICK,
    CODECS_ZSTD_SMALL,
    CODECS_ZSTD_QUICK,
    CODECS_FASTEST,
} Codecs;

bool is_zero(const uint8_t *data, size_t size);

/* Returns the frame's length, or 0 if there is no memory. */
size_t frame_encode(Scratch *scratch, const uint8_t *unit, size_t size, Codecs codecs,
                    uint8_t *frame);
/* The frame is not trusted. Returns whether it holds exactly `size` bytes. */
bool frame_decode(Scratch *scratch, const uint8_t *frame, size_t length, uint8_t *unit,
                  size_t size);

#endif

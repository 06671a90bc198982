/* Fetching stored frames, from files or from memory */
#ifndef SOURCES_H
#define SOURCES_H

#include "scratch.h"

#define IN_MEMORY (-1)

/* As PLACE in base.py. A length of 0 stands for no frame. */
typedef struct {
    int64_t offset;
    int32_t fd;
    uint32_t length;
} Place;

/* As SEAL_KEY in base.py */
typedef struct {
    int64_t group;
    uint8_t bytes[KEY_SIZE];
} SealKey;

typedef struct {
    const Place *places;
    const uint8_t *memory;
    uint64_t memory_size;
    uint32_t count;
    /* Both atomic: the first errno of a read, and whether the disk has been told of all places */
    int32_t error;
    int32_t is_announced;
    /* If the frames are sealed: each one's position, and the keys in the order of their groups */
    uint32_t key_count;
    const int64_t *positions;
    const SealKey *seal_keys;
} Sources;

/* Call before the first fetch of each step: a descriptor may have come to mean another file. */
void window_clear(Window *window);

/*
 * The bytes of one place, valid until the window's next fetch, or NULL if they cannot be had.
 * The places up to `stop` are about to be fetched too.
 */
const uint8_t *fetch(Sources *sources, Window *window, uint32_t index, uint32_t stop);
/* The same, without its seal if it has one */
const uint8_t *fetch_opened(Sources *sources, Window *window, uint32_t index, uint32_t stop);
uint32_t opened_length(const Sources *sources, uint32_t index);

#endif

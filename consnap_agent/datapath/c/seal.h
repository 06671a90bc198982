/* Sealing and opening frames with AES-256-GCM. docs/store-format.md describes the seal. */
#ifndef SEAL_H
#define SEAL_H

#include <stdbool.h>

#include "libraries.h"

/* As in base.py */
#define SALT_SIZE 7
#define TAG_SIZE 16
#define SEAL_SIZE (SALT_SIZE + TAG_SIZE)
#define NONCE_POSITION_BITS 40
#define KEY_SIZE 32

/* One thread's cipher for one direction. It keeps its key, which is slow to set. */
typedef struct {
    EvpContext *context;
    bool has_key;
    uint8_t key[KEY_SIZE];
} Gcm;

void gcm_free(Gcm *gcm);

/* `sealed` begins with its salt already, and gets SEAL_SIZE bytes more than the frame. */
bool frame_seal(Gcm *gcm, const uint8_t *key, int64_t position, const uint8_t *frame,
                size_t length, uint8_t *sealed);
/* `length` is the frame's own. Returns whether the seal is whole, and made for this position. */
bool frame_open(Gcm *gcm, const uint8_t *key, int64_t position, const uint8_t *sealed,
                size_t length, uint8_t *frame);

#endif

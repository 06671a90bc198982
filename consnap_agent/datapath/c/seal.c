#include "seal.h"

#include <endian.h>
#include <string.h>

void gcm_free(Gcm *gcm)
{
    EVP_CIPHER_CTX_free(gcm->context);
}

static bool begin(Gcm *gcm, const uint8_t *key, const uint8_t *salt, int64_t position, int seals)
{
    uint64_t place = htole64(position);
    uint8_t nonce[SALT_SIZE + NONCE_POSITION_BITS / 8];

    memcpy(nonce, salt, SALT_SIZE);
    memcpy(nonce + SALT_SIZE, &place, NONCE_POSITION_BITS / 8);
    if (!gcm->context && !(gcm->context = EVP_CIPHER_CTX_new())) {
        return false;
    }
    if (gcm->has_key && !memcmp(gcm->key, key, KEY_SIZE)) {
        return EVP_CipherInit_ex(gcm->context, NULL, NULL, NULL, nonce, seals);
    }
    memcpy(gcm->key, key, KEY_SIZE);
    gcm->has_key = EVP_CipherInit_ex(gcm->context, gcm->has_key ? NULL : EVP_aes_256_gcm(), NULL,
                                     key, nonce, seals);
    return gcm->has_key;
}

bool frame_seal(Gcm *gcm, const uint8_t *key, int64_t position, const uint8_t *frame,
                size_t length, uint8_t *sealed)
{
    uint8_t *tag = sealed + SALT_SIZE + length;
    int written;

    return begin(gcm, key, sealed, position, true) &&
           EVP_CipherUpdate(gcm->context, sealed + SALT_SIZE, &written, frame, length) &&
           EVP_CipherFinal_ex(gcm->context, tag, &written) &&
           EVP_CIPHER_CTX_ctrl(gcm->context, EVP_GET_TAG, TAG_SIZE, tag) > 0;
}

bool frame_open(Gcm *gcm, const uint8_t *key, int64_t position, const uint8_t *sealed,
                size_t length, uint8_t *frame)
{
    uint8_t tag[TAG_SIZE];
    int written;

    memcpy(tag, sealed + SALT_SIZE + length, TAG_SIZE);
    return begin(gcm, key, sealed, position, false) &&
           EVP_CipherUpdate(gcm->context, frame, &written, sealed + SALT_SIZE, length) &&
           EVP_CIPHER_CTX_ctrl(gcm->context, EVP_SET_TAG, TAG_SIZE, tag) > 0 &&
           EVP_CipherFinal_ex(gcm->context, frame, &written) > 0;
}

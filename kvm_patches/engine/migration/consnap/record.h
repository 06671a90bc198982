/*
 * Continuous snapshots: the records that pass between engine and agent
 *
 * SPDX-License-Identifier: GPL-2.0-or-later
 */

#ifndef CONSNAP_RECORD_H
#define CONSNAP_RECORD_H

enum {
    RECORD_BEGIN = 1,
    RECORD_PREAMBLE,
    RECORD_DEVICES,
    RECORD_DATA,
    RECORD_ZERO,
    RECORD_END,
};

/* Little-endian, like every number on the stream */
typedef struct RecordHeader {
    uint32_t type;
    uint32_t region;
    uint32_t count;
    uint32_t length;            /* of what follows */
} RecordHeader;

#endif

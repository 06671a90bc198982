/*
 * Continuous snapshots: the records that pass between engine and agent
 *
 * SPDX-License-Identifier: GPL-2.0-or-later
 */

#ifndef CONSNAP_RECORD_H
#define CONSNAP_RECORD_H

#include "qemu/units.h"

#define CONSNAP_PROTOCOL        1
#define CONSNAP_PAGE_SIZE       (4 * KiB)
#define CONSNAP_CLUSTER_SIZE    (64 * KiB)

/* The most data in a record, and the most copied under one hold of the lock */
#define CONSNAP_BATCH_SIZE      (1 * MiB)
#define CONSNAP_BATCH_PAGES     (CONSNAP_BATCH_SIZE / CONSNAP_PAGE_SIZE)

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

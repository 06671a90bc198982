/*
 * Continuous snapshots: the records that pass between engine and agent
 *
 * SPDX-License-Identifier: GPL-2.0-or-later
 */

#ifndef CONSNAP_RECORD_H
#define CONSNAP_RECORD_H

#include "qemu/bswap.h"
#include "qemu/units.h"

/* A later version only adds to the first, which is still spoken. */
#define CONSNAP_PROTOCOL        1
#define CONSNAP_LATEST_PROTOCOL 4

#define CONSNAP_PAGE_SIZE       (4 * KiB)
#define CONSNAP_CLUSTER_SIZE    (64 * KiB)

/* A cluster's blocks have the size of a page. */
#define CONSNAP_CLUSTER_BLOCKS  (CONSNAP_CLUSTER_SIZE / CONSNAP_PAGE_SIZE)
#define CONSNAP_ALL_BLOCKS      UINT16_MAX

/* The most data in a record, and the most copied under one hold of the lock */
#define CONSNAP_BATCH_SIZE      (1 * MiB)
#define CONSNAP_BATCH_PAGES     (CONSNAP_BATCH_SIZE / CONSNAP_PAGE_SIZE)

/* For an agent that asks.  With the header, they still fit one sendmsg(). */
#define CONSNAP_LONG_PAGES      1008

/* The longest payload that an agent may send, but for the devices' */
#define CONSNAP_MAX_LOAD_RECORD (CONSNAP_BATCH_SIZE + 8 * CONSNAP_BATCH_PAGES)

enum {
    RECORD_BEGIN = 1,
    RECORD_PREAMBLE,
    RECORD_DEVICES,
    RECORD_DATA,
    RECORD_ZERO,
    RECORD_END,
    RECORD_PARTS,
    RECORD_ABSENT,
    RECORD_GAP,
    RECORD_WANT,
    RECORD_PROGRESS,
    RECORD_BROKEN,
};

/* The count of the record that ends a fill */
typedef enum FillOutcome {
    FILL_COMPLETE,
    FILL_CALLED_OFF,
    FILL_STUCK,                 /* only broken units are left */
    FILL_SPOILED,               /* it is over, and a disk is not whole */
} FillOutcome;

/* Little-endian, like every number on the stream */
typedef struct RecordHeader {
    uint32_t type;
    uint32_t region;
    uint32_t count;
    uint32_t length;            /* of what follows */
} RecordHeader;

static inline void consnap_record_to_cpu(RecordHeader *header)
{
    le32_to_cpus(&header->type);
    le32_to_cpus(&header->region);
    le32_to_cpus(&header->count);
    le32_to_cpus(&header->length);
}

/* How many of a record's @count unit numbers follow each other */
static inline uint32_t consnap_record_run(const uint64_t *units, uint32_t count)
{
    uint32_t run = 1;

    while (run < count &&
           le64_to_cpu(units[run]) == le64_to_cpu(units[0]) + run) {
        run++;
    }
    return run;
}

/* What an epoch is asked for.  On the stream, its base follows these flags. */
#define REQUEST_CARRY           (1ULL << 0)
#define REQUEST_STAY_PAUSED     (1ULL << 1)
#define REQUEST_PARTS           (1ULL << 2)
#define REQUEST_LONG_RECORDS    (1ULL << 3)
/* Without this, the number is how long to suspend the active save thread. */
#define REQUEST_EPOCH           (1ULL << 63)

#endif

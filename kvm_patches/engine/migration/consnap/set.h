/*
 * Continuous snapshots: sets of units, whose cost follows their runs
 *
 * SPDX-License-Identifier: GPL-2.0-or-later
 */

#ifndef CONSNAP_SET_H
#define CONSNAP_SET_H

/*
 * A bitmap that stores nothing for a stretch that is all clear or all set.
 * An HBitmap would take gigabytes for a thin disk of some terabytes.
 */
typedef struct ConsnapSet ConsnapSet;

/* Of the numbers below @size.  Ranges may reach beyond it. */
ConsnapSet *consnap_set_new(uint64_t size);
void consnap_set_free(ConsnapSet *set);

void consnap_set_add(ConsnapSet *set, uint64_t first, uint64_t count);
void consnap_set_remove(ConsnapSet *set, uint64_t first, uint64_t count);

uint64_t consnap_set_count(const ConsnapSet *set);
bool consnap_set_is_empty(const ConsnapSet *set);
bool consnap_set_has(const ConsnapSet *set, uint64_t number);
/* The members from @first to the next multiple of 64, from bit 0 up */
uint64_t consnap_set_word(const ConsnapSet *set, uint64_t first);

/* The first member among @count numbers from @first, or -1 */
int64_t consnap_set_next(const ConsnapSet *set, uint64_t first, uint64_t count);
/* The first run of members from @start and below @end, cut to @most */
bool consnap_set_next_run(const ConsnapSet *set, uint64_t start, uint64_t end,
                          uint64_t most, int64_t *first, int64_t *count);

#endif

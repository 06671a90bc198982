/*
 * Continuous snapshots: sets of units, whose cost follows their runs
 *
 * SPDX-License-Identifier: GPL-2.0-or-later
 */

#include "qemu/osdep.h"
#include "qemu/host-utils.h"
#include "set.h"

#define FANOUT_BITS 6
#define FANOUT      (1 << FANOUT_BITS)

/*
 * Each of a node's parts stands for 2^shift numbers.  With a shift of
 * FANOUT_BITS the parts are words.  Otherwise a part has a child only while
 * some of its numbers are members, and not all.
 */
typedef struct Node {
    uint64_t some, all;
    union {
        struct Node *children[FANOUT];
        uint64_t words[FANOUT];
    };
} Node;

struct ConsnapSet {
    uint64_t size, count;
    unsigned shift;
    Node root;
};

static bool has_bit(uint64_t bits, unsigned index)
{
    return bits >> index & 1;
}

static uint64_t with_bit(uint64_t bits, unsigned index, bool value)
{
    return (bits & ~(1ULL << index)) | (uint64_t)value << index;
}

static Node *node_new(unsigned shift, bool full)
{
    Node *node = g_new(Node, 1);

    node->some = node->all = full ? UINT64_MAX : 0;
    memset(node->words, full && shift == FANOUT_BITS ? 0xff : 0,
           sizeof(node->words));
    return node;
}

/* Make the numbers from @first below @end @value.  Returns how many changed. */
static uint64_t update(Node *node, unsigned shift, uint64_t first, uint64_t end,
                       bool value)
{
    uint64_t span = 1ULL << shift, changed = 0;

    for (unsigned i = first >> shift; i <= (end - 1) >> shift; i++) {
        uint64_t low = MAX(first, i * span) - i * span;
        uint64_t high = MIN(end - i * span, span);
        bool some = value, all = value;

        if (value ? has_bit(node->all, i) : !has_bit(node->some, i)) {
            continue;
        }
        if (shift == FANOUT_BITS) {
            uint64_t mask = UINT64_MAX >> (FANOUT - (high - low)) << low;
            uint64_t word = value ? node->words[i] | mask
                                  : node->words[i] & ~mask;

            changed += ctpop64(word ^ node->words[i]);
            node->words[i] = word;
            some = word;
            all = word == UINT64_MAX;
        } else if (!node->children[i] && high - low == span) {
            changed += span;
        } else {
            Node *child = node->children[i] ?:
                          node_new(shift - FANOUT_BITS, !value);

            changed += update(child, shift - FANOUT_BITS, low, high, value);
            some = child->some;
            all = child->all == UINT64_MAX;
            if (all || !some) {
                g_clear_pointer(&child, g_free);
            }
            node->children[i] = child;
        }
        node->some = with_bit(node->some, i, some);
        node->all = with_bit(node->all, i, all);
    }
    return changed;
}

/* The first number from @first that is @value, or -1 */
static int64_t find(const Node *node, unsigned shift, uint64_t first,
                    bool value)
{
    uint64_t parts = value ? node->some : ~node->all;

    for (parts &= UINT64_MAX << (first >> shift); parts; parts &= parts - 1) {
        uint64_t i = ctz64(parts), start = i << shift;
        int64_t found = MAX(first, start) - start;

        if (shift == FANOUT_BITS) {
            uint64_t word = value ? node->words[i] : ~node->words[i];

            word &= UINT64_MAX << found;
            found = word ? ctz64(word) : -1;
        } else if (node->children[i]) {
            found = find(node->children[i], shift - FANOUT_BITS, found, value);
        }
        if (found >= 0) {
            return start + found;
        }
    }
    return -1;
}

ConsnapSet *consnap_set_new(uint64_t size)
{
    ConsnapSet *set = g_new0(ConsnapSet, 1);

    /* The root spans more than the set, so every run has an end within it. */
    set->size = size;
    set->shift = FANOUT_BITS;
    while (size >> set->shift >= FANOUT) {
        set->shift += FANOUT_BITS;
    }
    return set;
}

void consnap_set_free(ConsnapSet *set)
{
    consnap_set_remove(set, 0, set->size);
    g_free(set);
}

static uint64_t update_range(ConsnapSet *set, uint64_t first, uint64_t count,
                             bool value)
{
    if (!count || first >= set->size) {
        return 0;
    }
    return update(&set->root, set->shift, first,
                  first + MIN(count, set->size - first), value);
}

void consnap_set_add(ConsnapSet *set, uint64_t first, uint64_t count)
{
    set->count += update_range(set, first, count, true);
}

void consnap_set_remove(ConsnapSet *set, uint64_t first, uint64_t count)
{
    set->count -= update_range(set, first, count, false);
}

uint64_t consnap_set_count(const ConsnapSet *set)
{
    return set->count;
}

bool consnap_set_is_empty(const ConsnapSet *set)
{
    return !set->count;
}

uint64_t consnap_set_word(const ConsnapSet *set, uint64_t first)
{
    const Node *node = &set->root;

    if (first >= set->size) {
        return 0;
    }
    for (unsigned shift = set->shift; ; shift -= FANOUT_BITS) {
        unsigned i = (first >> shift) % FANOUT;

        if (shift == FANOUT_BITS) {
            return node->words[i] >> first % FANOUT;
        }
        if (!node->children[i]) {
            return has_bit(node->all, i) ? UINT64_MAX >> first % FANOUT : 0;
        }
        node = node->children[i];
    }
}

bool consnap_set_has(const ConsnapSet *set, uint64_t number)
{
    return consnap_set_word(set, number) & 1;
}

int64_t consnap_set_next(const ConsnapSet *set, uint64_t first, uint64_t count)
{
    int64_t found = first < set->size ?
                    find(&set->root, set->shift, first, true) : -1;

    return found >= 0 && found - first < count ? found : -1;
}

bool consnap_set_next_run(const ConsnapSet *set, uint64_t start, uint64_t end,
                          uint64_t most, int64_t *first, int64_t *count)
{
    int64_t found = start < end ? consnap_set_next(set, start, end - start)
                                : -1;
    uint64_t stop;

    if (found < 0) {
        return false;
    }
    stop = find(&set->root, set->shift, found, false);
    *first = found;
    *count = MIN(MIN(stop, end) - found, most);
    return true;
}

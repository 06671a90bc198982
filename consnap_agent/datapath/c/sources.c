#include "sources.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <sys/uio.h>
#include <unistd.h>

/* Reading a gap this small costs less than a second system call. */
#define MAX_GAP 4096
/* Small enough to stay in the CPU's cache */
#define MAX_RUN (256 * 1024)

static bool is_sound(const Place *place)
{
    return place->length && place->length <= MAX_FRAME_SIZE && place->offset >= 0 &&
           place->offset < INT64_C(1) << 48;
}

/* Where the run of close neighbours that begins at `index` ends in its file */
static int64_t end_of_run(const Sources *sources, uint32_t *index, uint32_t stop)
{
    const Place *first = &sources->places[*index];
    int64_t end = first->offset + first->length;

    while (++*index < stop) {
        const Place *next = &sources->places[*index];

        if (!is_sound(next)) {
            continue;
        }
        if (next->fd != first->fd || next->offset < end || next->offset > end + MAX_GAP ||
            next->offset + next->length > first->offset + MAX_RUN) {
            break;
        }
        end = next->offset + next->length;
    }
    return end;
}

/* Asked for all at once, the disk need not serve them one by one. */
static void announce(Sources *sources, uint32_t index)
{
    if (__atomic_exchange_n(&sources->is_announced, 1, __ATOMIC_RELAXED)) {
        return;
    }
    while (index < sources->count) {
        const Place *place = &sources->places[index];

        if (is_sound(place) && place->fd != IN_MEMORY) {
            int64_t end = end_of_run(sources, &index, sources->count);

            posix_fadvise(place->fd, place->offset, end - place->offset, POSIX_FADV_WILLNEED);
        } else {
            index++;
        }
    }
}

static void fill(Sources *sources, Window *window, uint32_t index, uint32_t stop)
{
    const Place *place = &sources->places[index];
    uint32_t following = index;
    int64_t end = end_of_run(sources, &following, stop);
    struct iovec all = {window->bytes, end - place->offset};
    ssize_t count = preadv2(place->fd, &all, 1, place->offset, RWF_NOWAIT);

    if (count < 0 ? errno == EAGAIN : (size_t)count < all.iov_len) {
        announce(sources, index);
    }
    window->fd = place->fd;
    window->start = place->offset;
    window->end = place->offset + (count > 0 ? count : 0);

    while (window->end < end) {
        count = pread(place->fd, window->bytes + (window->end - window->start), end - window->end,
                      window->end);
        if (count > 0) {
            window->end += count;
        } else if (count == 0 || errno != EINTR) {
            if (count < 0) {
                __atomic_store_n(&sources->error, errno, __ATOMIC_RELAXED);
            }
            return;
        }
    }
}

void window_clear(Window *window)
{
    window->fd = IN_MEMORY;
}

const uint8_t *fetch(Sources *sources, Window *window, uint32_t index, uint32_t stop)
{
    const Place *place = &sources->places[index];
    int64_t end;

    if (!is_sound(place)) {
        return NULL;
    }
    end = place->offset + place->length;
    if (place->fd == IN_MEMORY) {
        return (uint64_t)end <= sources->memory_size ? sources->memory + place->offset : NULL;
    }
    if (place->fd != window->fd || place->offset < window->start || end > window->end) {
        fill(sources, window, index, stop);
    }
    return end <= window->end ? window->bytes + (place->offset - window->start) : NULL;
}

uint32_t opened_length(const Sources *sources, uint32_t index)
{
    uint32_t length = sources->places[index].length, seal = sources->positions ? SEAL_SIZE : 0;

    return length > seal ? length - seal : 0;
}

static int compare_group(const void *group, const void *key)
{
    int64_t a = *(const int64_t *)group, b = ((const SealKey *)key)->group;

    return (a > b) - (a < b);
}

const uint8_t *fetch_opened(Sources *sources, Window *window, uint32_t index, uint32_t stop)
{
    const uint8_t *stored = fetch(sources, window, index, stop);
    uint32_t length = opened_length(sources, index);
    int64_t position, group;
    const SealKey *key;

    if (!stored || !sources->positions) {
        return stored;
    }
    position = sources->positions[index];
    group = position >> NONCE_POSITION_BITS;
    key = bsearch(&group, sources->seal_keys, sources->key_count, sizeof(*key), compare_group);
    if (!key || !length ||
        !frame_open(&window->gcm, key->bytes, position, stored, length, window->opened)) {
        return NULL;
    }
    return window->opened;
}

/*
 * Loads the test guest, and checks that nothing changes behind its back.
 *
 *   workload ram MIB RATE            rewrite random pages
 *   workload dense MIB RATE          the same, with pages that do not compress
 *   workload disk DEVICE MIB RATE    read and rewrite random blocks (O_DIRECT)
 *   workload trim DEVICE MIB RATE    the same, with discards and write-zeroes
 *   workload net FROM TO RATE        send frames from one NIC to another
 *   workload zero DEVICE START BYTES write zeroes once, with the command for it
 *   workload noise MIB               print bytes that do not compress
 *   workload stalls SECONDS          print a timing loop's p99 and longest stall, in ms
 *   workload clock                   print the monotonic clock
 *   workload status                  print "KIND PID OPERATIONS ERRORS" for each
 *   workload check                   the same, once each has checked all its data
 *
 * RATE is in operations a second; 0 is flat out. A load goes into the
 * background once it is set up. What each page or block should hold follows
 * from a generation number kept elsewhere in RAM, so a restore that mixes two
 * instants shows up as errors.
 */
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <err.h>
#include <fcntl.h>
#include <linux/fs.h>
#include <linux/if_packet.h>
#include <net/if.h>
#include <poll.h>
#include <sched.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <time.h>
#include <unistd.h>

#define PAGE 4096
#define WORDS (PAGE / 8)
#define MAX_LOADS 32
#define DMA_PAGES 1024
#define TRIM_BLOCKS 16
#define FRAME_WORDS 160
#define ETHER_TYPE 0x88b5 /* reserved for experiments */
#define PROBE_PAGES 256
#define DISCARDED UINT32_MAX /* may read as anything; generation 0 is zeroes */

struct load {
    char kind[8];
    int pid;
    volatile int check_wanted;
    volatile uint64_t operations, errors;
};

static struct board {
    int count;
    struct load loads[MAX_LOADS];
} *board;

static struct load *me;
static uint64_t count, salt;
static uint32_t *generations;
static uint64_t *memory;
static int fd, receiver, trimming, dense;

static uint64_t mix(uint64_t x)
{
    x = (x ^ x >> 31) * 0x9e3779b97f4a7c15;
    return x ^ x >> 29;
}

static uint64_t random_below(uint64_t limit)
{
    static uint64_t calls;

    return mix(mix(salt + ++calls)) % limit;
}

/* Half noise, half repeats: it compresses about as well as real memory. */
static void fill(uint64_t *words, int n, uint64_t index, uint32_t generation)
{
    uint64_t seed = mix(salt + (index << 32) + generation), x = seed;

    if (!generation) {
        memset(words, 0, n * 8);
        return;
    }
    for (int i = 0; i < n / 2; i++) {
        words[i] = x = x * 6364136223846793005 + 1;
        words[n - 1 - i] = dense ? x * 0x9e3779b97f4a7c15 + seed : seed;
    }
}

static void expect(const uint64_t *words, int n, uint64_t index, uint32_t generation)
{
    uint64_t wanted[WORDS], difference = 0;

    if (generation == DISCARDED) {
        return;
    }
    fill(wanted, n, index, generation);
    for (int i = 0; i < n; i++) {
        difference |= wanted[i] ^ words[i];
    }
    me->errors += difference != 0;
}

static void *allocate(size_t bytes)
{
    void *p = mmap(NULL, bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);

    if (p == MAP_FAILED) {
        err(1, "mmap");
    }
    return p;
}

static void ram_check(uint64_t page)
{
    expect(memory + page * WORDS, WORDS, page, generations[page]);
}

static void ram_write(uint64_t page)
{
    fill(memory + page * WORDS, WORDS, page, ++generations[page]);
}

static void ram_step(void)
{
    uint64_t page = random_below(count);

    ram_check(page);
    ram_write(page);
}

/* Reads land in pages that only the device ever writes. */
static void disk_check(uint64_t block)
{
    uint64_t *buffer = memory + (1 + random_below(DMA_PAGES - 1)) * WORDS;

    me->errors += pread(fd, buffer, PAGE, block * PAGE) != PAGE;
    expect(buffer, WORDS, block, generations[block]);
}

static void disk_write(uint64_t block)
{
    generations[block] = 1 + random_below(DISCARDED - 1);
    fill(memory, WORDS, block, generations[block]);
    me->errors += pwrite(fd, memory, PAGE, block * PAGE) != PAGE;
}

static void disk_step(void)
{
    uint64_t block = random_below(count);

    disk_check(block);
    if (trimming && !random_below(32)) {
        uint64_t first = block - block % TRIM_BLOCKS, zero = random_below(2);
        uint64_t range[] = { first * PAGE, TRIM_BLOCKS * PAGE };

        me->errors += ioctl(fd, zero ? BLKZEROOUT : BLKDISCARD, range) != 0;
        for (int i = 0; i < TRIM_BLOCKS; i++) {
            generations[first + i] = zero ? 0 : DISCARDED;
        }
    } else {
        disk_write(block);
    }
}

/* A frame may be lost, but not changed. Only those that arrive count. */
static void net_step(void)
{
    static uint64_t sequence;
    uint64_t frame[1 + FRAME_WORDS] = { ++sequence };
    struct pollfd arrival = { .fd = receiver, .events = POLLIN };
    struct sockaddr_ll to = {
        .sll_family = AF_PACKET, .sll_protocol = htons(ETHER_TYPE), .sll_ifindex = count,
        .sll_halen = 6, .sll_addr = { 0xff, 0xff, 0xff, 0xff, 0xff, 0xff },
    };

    fill(frame + 1, FRAME_WORDS, sequence, 1);
    sendto(fd, frame, sizeof(frame), MSG_DONTWAIT, (struct sockaddr *)&to, sizeof(to));
    poll(&arrival, 1, 100);
    while (recv(receiver, frame, sizeof(frame), MSG_DONTWAIT) == sizeof(frame)) {
        expect(frame + 1, FRAME_WORDS, frame[0], 1);
        me->operations++;
    }
}

static void net_open(const char *from, const char *to)
{
    struct sockaddr_ll address = {
        .sll_family = AF_PACKET, .sll_protocol = htons(ETHER_TYPE),
        .sll_ifindex = if_nametoindex(to),
    };

    count = if_nametoindex(from);
    fd = socket(AF_PACKET, SOCK_DGRAM, 0);
    receiver = socket(AF_PACKET, SOCK_DGRAM, 0);
    if (!count || !address.sll_ifindex ||
        bind(receiver, (struct sockaddr *)&address, sizeof(address))) {
        err(1, "%s to %s", from, to);
    }
}

static double now(void)
{
    struct timespec t;

    clock_gettime(CLOCK_MONOTONIC, &t);
    return t.tv_sec + t.tv_nsec / 1e9;
}

static void run(void (*step)(void), void (*check)(uint64_t), double rate)
{
    double due = now();

    if (daemon(0, 0)) {
        err(1, "daemon");
    }
    me->pid = getpid();
    for (;;) {
        if (me->check_wanted) {
            for (uint64_t i = 0; check && i < count; i++) {
                check(i);
            }
            me->check_wanted = 0;
        }
        /* Ten milliseconds' work at a time, catching up by a second at most */
        int steps = rate ? 1 + rate / 100 : 16;
        for (int i = 0; i < steps; i++) {
            step();
            me->operations += check != NULL;
        }
        if (rate) {
            double time = now();

            due = (due < time - 1 ? time : due) + steps / rate;
            if (due > time) {
                usleep((due - time) * 1e6);
            }
        }
    }
}

static int report(int check)
{
    int errors = 0;

    for (int i = 0; i < board->count; i++) {
        board->loads[i].check_wanted |= check;
    }
    for (struct load *load = board->loads; load < board->loads + board->count; load++) {
        while (!load->pid || (check && load->check_wanted)) {
            usleep(10000);
        }
        printf("%s %d %lu %lu\n", load->kind, load->pid, load->operations, load->errors);
        errors |= load->errors != 0;
    }
    return check && errors;
}

static int noise(long mebibytes)
{
    static uint64_t words[1 << 17];

    while (mebibytes--) {
        for (size_t i = 0; i < sizeof(words) / 8; i++) {
            words[i] = random_below(UINT64_MAX);
        }
        fwrite(words, sizeof(words), 1, stdout);
    }
    return fflush(stdout) || ferror(stdout);
}

static int ascending(const void *a, const void *b)
{
    return (*(double *)a > *(double *)b) - (*(double *)a < *(double *)b);
}

/* Each turn sleeps for a millisecond and writes to a page, so that faults count too. */
static int stalls(long seconds)
{
    struct sched_param first = { .sched_priority = 99 };
    double *late = allocate(seconds * 1000 * sizeof(*late));
    long turns = 0;

    memory = memset(allocate(PROBE_PAGES * PAGE), 1, PROBE_PAGES * PAGE);
    if (sched_setscheduler(0, SCHED_FIFO, &first)) {
        err(1, "SCHED_FIFO");
    }
    for (double time = now(), end = time + seconds; time < end && turns < seconds * 1000;) {
        double before = time;

        usleep(1000);
        memory[random_below(PROBE_PAGES) * WORDS]++;
        time = now();
        late[turns++] = (time - before) * 1000 - 1;
    }
    qsort(late, turns, sizeof(*late), ascending);
    return printf("%f %f\n", late[turns * 99 / 100], late[turns - 1]) < 0;
}

static void open_board(void)
{
    int file = open("/run/workloads", O_RDWR | O_CREAT, 0600);

    if (file < 0 || ftruncate(file, sizeof(*board))) {
        err(1, "/run/workloads");
    }
    board = mmap(NULL, sizeof(*board), PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
}

static void join_board(const char *kind)
{
    if (board->count == MAX_LOADS) {
        errx(1, "too many loads");
    }
    me = &board->loads[board->count++];
    snprintf(me->kind, sizeof(me->kind), "%s", kind);
}

int main(int argc, char **argv)
{
    const char *kind = argc > 1 ? argv[1] : "";

    open_board();
    salt = mix(now() * 1e9);
    trimming = !strcmp(kind, "trim");
    dense = !strcmp(kind, "dense");

    if (!strcmp(kind, "status") || !strcmp(kind, "check")) {
        return report(!strcmp(kind, "check"));
    } else if (!strcmp(kind, "noise") && argc == 3) {
        return noise(atol(argv[2]));
    } else if (!strcmp(kind, "stalls") && argc == 3) {
        return stalls(atol(argv[2]));
    } else if (!strcmp(kind, "clock")) {
        return printf("%f\n", now()) < 0;
    } else if (!strcmp(kind, "zero") && argc == 5) {
        uint64_t range[] = { atol(argv[3]), atol(argv[4]) };

        return ioctl(open(argv[2], O_RDWR), BLKZEROOUT, range) != 0;
    } else if ((!strcmp(kind, "ram") || dense) && argc == 4) {
        count = atol(argv[2]) * 256;
        generations = allocate(count * sizeof(*generations));
        memory = allocate(count * PAGE);
        for (uint64_t page = 0; page < count; page++) {
            ram_write(page);
        }
        join_board(kind);
        run(ram_step, ram_check, atof(argv[3]));
    } else if ((!strcmp(kind, "disk") || trimming) && argc == 5) {
        count = atol(argv[3]) * 256;
        generations = allocate(count * sizeof(*generations));
        memory = allocate(DMA_PAGES * PAGE);
        memset(generations, 0xff, count * sizeof(*generations));
        fd = open(argv[2], O_RDWR | O_DIRECT);
        if (fd < 0) {
            err(1, "%s", argv[2]);
        }
        join_board(kind);
        run(disk_step, disk_check, atof(argv[4]));
    } else if (!strcmp(kind, "net") && argc == 5) {
        net_open(argv[2], argv[3]);
        join_board(kind);
        run(net_step, NULL, atof(argv[4]));
    }
    errx(2, "unknown workload, or the wrong number of arguments");
}

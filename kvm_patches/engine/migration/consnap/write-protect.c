/*
 * Continuous snapshots: userfaultfd write protection and its fault thread
 *
 * SPDX-License-Identifier: GPL-2.0-or-later
 */

#include "qemu/osdep.h"
#include <poll.h>
#include <sys/ioctl.h>
#include <sys/syscall.h>
#include "qapi/error.h"
#include "qemu/userfaultfd.h"
#include "engine.h"

#ifndef USERFAULTFD_IOC_NEW
#define USERFAULTFD_IOC_NEW _IO(0xAA, 0x00)
#endif

/* Constant while an agent is attached */
static int uffd = -1;
static QemuThread fault_thread;
static EventNotifier fault_thread_quit;

static void handle_fault(const struct uffd_msg *msg)
{
    uint8_t *address = (uint8_t *)(uintptr_t)msg->arg.pagefault.address;
    ConsnapRegion *r;

    /* A block that is gone was unprotected, which woke its writers. */
    consnap_lock();
    CONSNAP_FOREACH_LIVE(r, RAM) {
        if (address >= r->host && address < r->host + r->size) {
            consnap_ram_fault_locked(r, (address - r->host) / r->unit_size,
                                     msg->arg.pagefault.feat.ptid);
            break;
        }
    }
    consnap_unlock();
}

static void *fault_thread_run(void *opaque)
{
    struct pollfd fds[] = {
        { .fd = uffd, .events = POLLIN },
        { .fd = event_notifier_get_fd(&fault_thread_quit), .events = POLLIN },
    };

    while (!fds[1].revents) {
        struct uffd_msg msgs[16];
        int count;

        if (poll(fds, ARRAY_SIZE(fds), -1) <= 0) {
            continue;
        }
        count = uffd_read_events(uffd, msgs, ARRAY_SIZE(msgs));
        for (int i = 0; i < count; i++) {
            if (msgs[i].event == UFFD_EVENT_PAGEFAULT) {
                handle_fault(&msgs[i]);
            }
        }
    }
    return NULL;
}

static int open_uffd(int device_fd, uint64_t features, Error **errp)
{
    struct uffdio_api api = { .api = UFFD_API, .features = features };
    int flags = O_CLOEXEC | O_NONBLOCK;
    int fd = device_fd < 0 ? syscall(__NR_userfaultfd, flags)
                           : ioctl(device_fd, USERFAULTFD_IOC_NEW, flags);

    if (fd < 0) {
        error_setg(errp, "QEMU may not use userfaultfd (%s); give the agent "
                   "access to /dev/userfaultfd, or set "
                   "vm.unprivileged_userfaultfd=1", strerror(errno));
        return -1;
    }
    if (ioctl(fd, UFFDIO_API, &api)) {
        error_setg(errp, "this kernel has no userfaultfd write protection; "
                   "use Linux 5.7 or later");
        close(fd);
        return -1;
    }
    return fd;
}

/* @device_fd is an open /dev/userfaultfd, or -1. */
bool consnap_wp_open(int device_fd, Error **errp)
{
    uffd = open_uffd(device_fd,
                     UFFD_FEATURE_PAGEFAULT_FLAG_WP | UFFD_FEATURE_THREAD_ID,
                     errp);
    if (uffd < 0) {
        return false;
    }
    if (event_notifier_init(&fault_thread_quit, false) < 0) {
        error_setg_errno(errp, errno, "cannot create an eventfd");
        close(uffd);
        uffd = -1;
        return false;
    }

    qemu_thread_create(&fault_thread, "consnap-fault", fault_thread_run, NULL,
                       QEMU_THREAD_JOINABLE);
    return true;
}

void consnap_wp_close(void)
{
    ConsnapRegion *r;
    int fd = uffd;

    event_notifier_set(&fault_thread_quit);
    qemu_thread_join(&fault_thread);
    event_notifier_cleanup(&fault_thread_quit);

    /* Closing unregisters every block, and releases any last writer. */
    consnap_lock();
    CONSNAP_FOREACH_REGION(r) {
        r->registered = false;
    }
    uffd = -1;
    close(fd);
    consnap_unlock();
}

/* Fails for memory that the kernel cannot protect, such as a file's. */
bool consnap_wp_register(ConsnapRegion *r)
{
    uint64_t ioctls;

    if (uffd_register_memory(uffd, r->host, r->size, UFFDIO_REGISTER_MODE_WP,
                             &ioctls)) {
        return false;
    }
    if (!(ioctls & BIT_ULL(_UFFDIO_WRITEPROTECT))) {
        uffd_unregister_memory(uffd, r->host, r->size);
        return false;
    }
    return true;
}

void consnap_wp_unregister_locked(ConsnapRegion *r)
{
    if (r->registered) {
        consnap_wp_set_locked(r, 0, r->units, false);
        uffd_unregister_memory(uffd, r->host, r->size);
        r->registered = false;
    }
}

/* The range is widened to whole granules. */
void consnap_wp_set_locked(ConsnapRegion *r, uint64_t first, uint64_t count,
                           bool protect)
{
    uint64_t start, end;

    if (!count || !r->registered || consnap.skip_copy_on_write) {
        return;
    }

    start = QEMU_ALIGN_DOWN(first, r->granule);
    end = QEMU_ALIGN_UP(first + count, r->granule);
    if (uffd_change_protection(uffd, r->host + start * r->unit_size,
                               (end - start) * r->unit_size, protect, false)) {
        consnap_abandon_locked(CONSNAP_OUTCOME_FAILED,
                               "cannot change the protection of '%s'",
                               r->name);
    }
}

/*
 * Continuous snapshots: the one userfaultfd, and its fault thread
 *
 * SPDX-License-Identifier: GPL-2.0-or-later
 */

#include "qemu/osdep.h"
#include <poll.h>
#include <sys/ioctl.h>
#include <sys/syscall.h>
#include "qapi/error.h"
#include "qemu/bitops.h"
#include "qemu/event_notifier.h"
#include "qemu/thread.h"
#include "qemu/userfaultfd.h"
#include "userfault.h"

#ifndef USERFAULTFD_IOC_NEW
#define USERFAULTFD_IOC_NEW _IO(0xAA, 0x00)
#endif

/* Constant while it is open */
static int uffd = -1;
static const ConsnapFaultHandlers *handlers;
static QemuThread fault_thread, write_thread;
static EventNotifier fault_thread_quit;
static GAsyncQueue *write_faults;

/* Atomic */
static unsigned users, catching_blocks;

static void *address_of(const struct uffd_msg *msg)
{
    return (void *)(uintptr_t)msg->arg.pagefault.address;
}

static void *write_thread_run(void *opaque)
{
    struct uffd_msg *msg;

    while ((msg = g_async_queue_pop(write_faults)) != (void *)write_faults) {
        handlers->write(address_of(msg), msg->arg.pagefault.feat.ptid);
        g_free(msg);
    }
    return NULL;
}

static void handle_fault(const struct uffd_msg *msg)
{
    if (!(msg->arg.pagefault.flags & UFFD_PAGEFAULT_FLAG_WP)) {
        handlers->missing(address_of(msg));
    } else if (qatomic_read(&catching_blocks)) {
        /* The holder of the lock that it needs may wait for this thread. */
        g_async_queue_push(write_faults, g_memdup2(msg, sizeof(*msg)));
    } else {
        handlers->write(address_of(msg), msg->arg.pagefault.feat.ptid);
    }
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

    if (fd < 0 && errno == ENOSYS) {
        error_setg(errp, "this kernel has no userfaultfd; use one that was "
                   "built with CONFIG_USERFAULTFD");
        return -1;
    }
    if (fd < 0 && device_fd >= 0) {
        error_setg(errp, "QEMU may not use the /dev/userfaultfd that it was "
                   "given (%s); allow that in its AppArmor or SELinux policy",
                   strerror(errno));
        return -1;
    }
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

bool consnap_userfault_open(int device_fd, const ConsnapFaultHandlers *wanted,
                            Error **errp)
{
    if (qatomic_read(&users)) {
        qatomic_inc(&users);
        return true;
    }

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

    handlers = wanted;
    write_faults = g_async_queue_new();
    qemu_thread_create(&write_thread, "consnap-write", write_thread_run, NULL,
                       QEMU_THREAD_JOINABLE);
    qemu_thread_create(&fault_thread, "consnap-fault", fault_thread_run, NULL,
                       QEMU_THREAD_JOINABLE);
    qatomic_inc(&users);
    return true;
}

void consnap_userfault_close(void)
{
    if (qatomic_fetch_dec(&users) > 1) {
        return;
    }
    event_notifier_set(&fault_thread_quit);
    qemu_thread_join(&fault_thread);
    event_notifier_cleanup(&fault_thread_quit);
    g_async_queue_push(write_faults, write_faults);
    qemu_thread_join(&write_thread);
    g_async_queue_unref(write_faults);
    close(uffd);
    uffd = -1;
}

bool consnap_wp_register(void *host, uint64_t size)
{
    uint64_t ioctls;

    if (uffd_register_memory(uffd, host, size, UFFDIO_REGISTER_MODE_WP,
                             &ioctls)) {
        return false;
    }
    if (!(ioctls & BIT_ULL(_UFFDIO_WRITEPROTECT))) {
        consnap_wp_unregister(host, size);
        return false;
    }
    return true;
}

void consnap_wp_unregister(void *host, uint64_t size)
{
    uffd_unregister_memory(uffd, host, size);
}

bool consnap_wp_set(void *host, uint64_t size, bool protect)
{
    return !uffd_change_protection(uffd, host, size, protect, false);
}

bool consnap_missing_catch(void *host, uint64_t size)
{
    if (uffd_register_memory(uffd, host, size, UFFDIO_REGISTER_MODE_WP |
                             UFFDIO_REGISTER_MODE_MISSING, NULL)) {
        return false;
    }
    qatomic_inc(&users);
    qatomic_inc(&catching_blocks);
    return true;
}

bool consnap_userfault_is_catching(void)
{
    return qatomic_read(&catching_blocks);
}

void consnap_missing_release(void *host, uint64_t size)
{
    consnap_wp_unregister(host, size);
    qatomic_dec(&catching_blocks);
}

int consnap_missing_copy(void *host, const void *data, uint64_t size)
{
    struct uffdio_copy copy = {
        .dst = (uintptr_t)host, .src = (uintptr_t)data, .len = size,
    };

    while (ioctl(uffd, UFFDIO_COPY, &copy)) {
        if (errno != EAGAIN) {
            return -errno;
        }
        if (copy.copy > 0) {
            copy.dst += copy.copy;
            copy.src += copy.copy;
            copy.len -= copy.copy;
        }
    }
    return 0;
}

/* Whoever is woken too early only faults again. */
void consnap_missing_zero(void *host, uint64_t size)
{
    struct uffdio_zeropage zero = { .range = { (uintptr_t)host, size } };

    if (ioctl(uffd, UFFDIO_ZEROPAGE, &zero)) {
        consnap_missing_wake(host, qemu_real_host_page_size());
    }
}

void consnap_missing_wake(void *host, uint64_t size)
{
    uffd_wakeup(uffd, host, size);
}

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
#include "qemu/bitops.h"
#include "qemu/event_notifier.h"
#include "qemu/thread.h"
#include "qemu/userfaultfd.h"
#include "write-protect.h"

#ifndef USERFAULTFD_IOC_NEW
#define USERFAULTFD_IOC_NEW _IO(0xAA, 0x00)
#endif

/* Constant while an agent is attached */
static int uffd = -1;
static ConsnapFaultHandler *handle_fault;
static QemuThread fault_thread;
static EventNotifier fault_thread_quit;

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
                handle_fault((void *)(uintptr_t)msgs[i].arg.pagefault.address,
                             msgs[i].arg.pagefault.feat.ptid);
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

bool consnap_wp_open(int device_fd, ConsnapFaultHandler *handler, Error **errp)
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

    handle_fault = handler;
    qemu_thread_create(&fault_thread, "consnap-fault", fault_thread_run, NULL,
                       QEMU_THREAD_JOINABLE);
    return true;
}

void consnap_wp_close(void)
{
    if (uffd < 0) {
        return;
    }
    event_notifier_set(&fault_thread_quit);
    qemu_thread_join(&fault_thread);
    event_notifier_cleanup(&fault_thread_quit);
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

/*
 * Continuous snapshots: lending the save thread the main loop
 *
 * SPDX-License-Identifier: GPL-2.0-or-later
 */

#include "qemu/osdep.h"
#include "qemu/main-loop.h"
#include "main-loop.h"

typedef struct MainLoopCall {
    void (*function)(void *);
    void *opaque;
    QemuSemaphore done;
} MainLoopCall;

static void main_loop_bh(void *opaque)
{
    MainLoopCall *call = opaque;

    call->function(call->opaque);
    qemu_sem_post(&call->done);
}

void consnap_in_main_loop(void (*function)(void *), void *opaque)
{
    MainLoopCall call = { .function = function, .opaque = opaque };

    qemu_sem_init(&call.done, 0);
    aio_bh_schedule_oneshot(iohandler_get_aio_context(), main_loop_bh, &call);
    qemu_sem_wait(&call.done);
    qemu_sem_destroy(&call.done);
}

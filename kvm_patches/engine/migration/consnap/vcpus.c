/*
 * Continuous snapshots: stopping the vCPUs, and fetching their state from KVM
 *
 * SPDX-License-Identifier: GPL-2.0-or-later
 */

#include "qemu/osdep.h"
#include "hw/core/cpu.h"
#include "qemu/timer.h"
#include "compat.h"
#include "vcpus.h"

/* Waking a thread costs about as much as fetching this many vCPUs. */
#define VCPUS_PER_HELPER    2

/* Guarded by the BQL */
static unsigned unfinished;     /* vCPUs still running, or being fetched */
static QemuCond finished;
static CPUState *next_to_fetch;

static void __attribute__((constructor)) consnap_vcpus_init(void)
{
    qemu_cond_init(&finished);
}

static void finish_one(void)
{
    if (!--unfinished) {
        qemu_cond_signal(&finished);
    }
}

static void wait_for_all(void)
{
    while (unfinished) {
        qemu_cond_wait_bql(&finished);
    }
}

/* A vCPU looks at its stop flag before it does its queued work. */
static void note_stopped(CPUState *cpu, run_on_cpu_data unused)
{
    finish_one();
}

static bool all_stopped(void)
{
    CPUState *cpu;

    CPU_FOREACH(cpu) {
        if (!cpu->stopped) {
            return false;
        }
    }
    return true;
}

void consnap_vcpus_stop(void)
{
    CPUState *cpu;

    if (kvm_enabled()) {
        qemu_clock_enable(QEMU_CLOCK_VIRTUAL, false);
        CPU_FOREACH(cpu) {
            /* One that is being unplugged may do no more work. */
            if (!cpu->unplug) {
                cpu->stop = true;
                unfinished++;
                async_run_on_cpu(cpu, note_stopped, RUN_ON_CPU_NULL);
            }
        }
        wait_for_all();
    }
    /* Under KVM, only if a vCPU was at other work, or has come or gone */
    if (!kvm_enabled() || !all_stopped()) {
        pause_all_vcpus();
    }
}

/*
 * Any thread may fetch a stopped vCPU.  One that wakes late finds nothing to
 * do, and nobody has waited for it.
 */
static void fetch_some(CPUState *self, run_on_cpu_data unused)
{
    while (next_to_fetch) {
        CPUState *cpu = next_to_fetch;
        bool fetched;

        next_to_fetch = CPU_NEXT(cpu);
        if (cpu->vcpu_dirty) {
            continue;
        }
        unfinished++;
        bql_unlock();
        fetched = consnap_compat_get_registers(cpu);
        bql_lock();
        /* After a failure, saving the devices tries again and reports it. */
        cpu->vcpu_dirty = fetched;
        finish_one();
    }
}

void consnap_vcpus_fetch(void)
{
    static int host_cpus;
    int vcpus = 0, helpers = 0;
    CPUState *cpu;

    if (!kvm_enabled()) {
        return;
    }
    host_cpus = host_cpus ?: g_get_num_processors();
    next_to_fetch = first_cpu;
    CPU_FOREACH(cpu) {
        if (++vcpus > (helpers + 1) * VCPUS_PER_HELPER &&
            helpers + 1 < host_cpus) {
            helpers++;
            async_run_on_cpu(cpu, fetch_some, RUN_ON_CPU_NULL);
        }
    }
    fetch_some(NULL, RUN_ON_CPU_NULL);
    wait_for_all();
}

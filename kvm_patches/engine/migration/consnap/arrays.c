/*
 * Continuous snapshots: saving the devices' long arrays quickly
 *
 * Each virtio device saves 1024 queues, used or not.  Byte by byte, as vmstate
 * does it, that is most of the pause.  The same bytes are made here in bulk.
 *
 * SPDX-License-Identifier: GPL-2.0-or-later
 */

#include "qemu/osdep.h"
#include "migration/qemu-file.h"
#include "migration/vmstate.h"
#include "qemu/bswap.h"
#include "qemu/units.h"
#include "arrays.h"

#define MIN_ELEMENTS    16
#define MAX_SCALARS     32

/* An element as its numbers; those of width 0 stand for one unused byte. */
typedef struct Plan {
    int count;
    struct {
        size_t offset;
        int width;
    } scalars[MAX_SCALARS];
} Plan;

static int width_of(const VMStateInfo *info)
{
    if (info == &vmstate_info_uint8 || info == &vmstate_info_bool) {
        return 1;
    } else if (info == &vmstate_info_uint16) {
        return 2;
    } else if (info == &vmstate_info_uint32 || info == &vmstate_info_int32) {
        return 4;
    } else if (info == &vmstate_info_uint64 || info == &vmstate_info_int64) {
        return 8;
    }
    return 0;
}

static bool add_scalars(Plan *plan, size_t offset, int width, size_t count)
{
    if (count > MAX_SCALARS - plan->count) {
        return false;
    }
    for (size_t i = 0; i < count; i++) {
        plan->scalars[plan->count].offset = offset + i * width;
        plan->scalars[plan->count++].width = width;
    }
    return true;
}

static bool add_field(Plan *plan, const VMStateField *field)
{
    int width = width_of(field->info);

    if (field->info == &vmstate_info_unused_buffer) {
        return field->flags == VMS_BUFFER &&
               add_scalars(plan, 0, 0, field->size);
    }
    return width && field->size == width &&
           (field->flags == VMS_SINGLE || field->flags == VMS_ARRAY) &&
           add_scalars(plan, field->offset, width,
                       field->flags == VMS_ARRAY ? field->num : 1);
}

/* Fails for all but numbers, and structures of numbers with no callbacks. */
static bool make_plan(Plan *plan, const VMStateField *array)
{
    const VMStateDescription *vmsd = array->vmsd;

    if (array->flags & (VMS_ARRAY_OF_POINTER | VMS_VSTRUCT)) {
        return false;
    }
    if (!(array->flags & VMS_STRUCT)) {
        return width_of(array->info) &&
               add_scalars(plan, 0, width_of(array->info), 1);
    }

    if (vmsd->pre_save || vmsd->post_save || vmsd->subsections) {
        return false;
    }
    for (const VMStateField *field = vmsd->fields; field->name; field++) {
        if (field->field_exists || field->version_id > vmsd->version_id ||
            !add_field(plan, field)) {
            return false;
        }
    }
    return true;
}

static uint8_t *put_scalar(uint8_t *to, const uint8_t *from, int width)
{
    switch (width) {
    case 2:
        stw_be_p(to, lduw_he_p(from));
        return to + 2;
    case 4:
        stl_be_p(to, ldl_he_p(from));
        return to + 4;
    case 8:
        stq_be_p(to, ldq_he_p(from));
        return to + 8;
    default:
        *to = width ? *from : 0;
        return to + 1;
    }
}

bool consnap_put_array(QEMUFile *f, const VMStateField *field,
                       const uint8_t *elements, int count, int size)
{
    uint8_t buffer[4 * KiB], *end = buffer;
    Plan plan;

    plan.count = 0;
    if (count < MIN_ELEMENTS || !elements || !make_plan(&plan, field)) {
        return false;
    }

    for (; count; count--, elements += size) {
        for (int i = 0; i < plan.count; i++) {
            end = put_scalar(end, elements + plan.scalars[i].offset,
                             plan.scalars[i].width);
        }
        if (count == 1 ||
            end - buffer > sizeof(buffer) - MAX_SCALARS * sizeof(uint64_t)) {
            qemu_put_buffer(f, buffer, end - buffer);
            end = buffer;
        }
    }
    return true;
}

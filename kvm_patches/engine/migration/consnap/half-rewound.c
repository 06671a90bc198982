/*
 * Continuous snapshots: keeping a half-rewound guest from running or migrating
 *
 * SPDX-License-Identifier: GPL-2.0-or-later
 */

#include "qemu/osdep.h"
#include "migration/consnap.h"
#include "qapi/error.h"
#include "compat.h"
#include "gap.h"
#include "half-rewound.h"

/* The migration blocker.  Guarded by the BQL. */
static Error *half_rewound;

bool consnap_is_half_rewound(void)
{
    return half_rewound;
}

bool consnap_may_run(Error **errp)
{
    if (half_rewound) {
        error_propagate(errp, error_copy(half_rewound));
    }
    return !half_rewound && consnap_gaps_are_sound(errp);
}

bool consnap_half_rewound_set(Error **errp)
{
    if (half_rewound) {
        return true;
    }
    error_setg(&half_rewound, "the guest is half rewound; ConSnap finishes "
               "that when it next protects or rewinds it with the same store");
    return consnap_compat_block_migration(&half_rewound, errp);
}

void consnap_half_rewound_clear(void)
{
    consnap_compat_unblock_migration(&half_rewound);
}

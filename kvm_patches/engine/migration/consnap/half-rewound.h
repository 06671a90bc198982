/*
 * Continuous snapshots: keeping a half-rewound guest from running or migrating
 *
 * SPDX-License-Identifier: GPL-2.0-or-later
 */

#ifndef CONSNAP_HALF_REWOUND_H
#define CONSNAP_HALF_REWOUND_H

/* All need the BQL. */
bool consnap_is_half_rewound(void);
bool consnap_half_rewound_set(Error **errp);
void consnap_half_rewound_clear(void);

#endif

/*
 * Continuous snapshots: saving the devices' long arrays quickly
 *
 * SPDX-License-Identifier: GPL-2.0-or-later
 */

#ifndef CONSNAP_ARRAYS_H
#define CONSNAP_ARRAYS_H

#include "migration/consnap.h"

ConsnapPutArray consnap_put_array;

#endif

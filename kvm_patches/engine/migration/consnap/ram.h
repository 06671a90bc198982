/*
 * Continuous snapshots: RAM's part in an epoch
 *
 * SPDX-License-Identifier: GPL-2.0-or-later
 */

#ifndef CONSNAP_RAM_H
#define CONSNAP_RAM_H

#include "handlers.h"

extern const ConsnapHandlers consnap_ram_handlers;

#endif

/*
 * Continuous snapshots: the TPM's part in an epoch
 *
 * SPDX-License-Identifier: GPL-2.0-or-later
 */

#ifndef CONSNAP_TPM_H
#define CONSNAP_TPM_H

#include "handlers.h"

extern const ConsnapHandlers consnap_tpm_handlers;

#endif

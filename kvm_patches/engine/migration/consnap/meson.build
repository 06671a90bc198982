# SPDX-License-Identifier: GPL-2.0-or-later

specific_ss.add(when: 'CONFIG_USER_ONLY', if_false: files(
  'arrays.c',
  'compat.c',
  'dirty-log.c',
  'disk.c',
  'epoch.c',
  'layout.c',
  'pause.c',
  'qmp.c',
  'ram.c',
  'region.c',
  'rewind.c',
  'staging.c',
  'stream.c',
  'support.c',
  'write-protect.c',
))

"""nova-compute, less one attribute of a UEFI guest's firmware that libvirt 9.0 refuses."""

import sys

from nova import objects
from nova.cmd.compute import main

objects.register_all()

from nova.virt.libvirt.config import LibvirtConfigGuest  # noqa: E402

LibvirtConfigGuest.os_loader_secure = property(lambda guest: None, lambda guest, value: None)
sys.argv[0] = "nova-compute"
sys.exit(main())

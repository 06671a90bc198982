"""Cinder's volumes, as their owner uses them."""

import contextlib
import secrets

from keystoneauth1.exceptions import NotFound

from tests.cloud import rig

CINDER = "block-storage"


def listed(user):
    return {each["id"]: each for each in user.call(CINDER, "GET", "/volumes/detail")["volumes"]}


def new_type(**limits):
    admin, name = rig.admin(), secrets.token_hex(4)
    made = admin.call(CINDER, "POST", "/types", {"volume_type": {"name": name}})["volume_type"]
    if limits:
        specs = {"qos_specs": {"name": name, "consumer": "front-end"} | limits}
        qos = admin.call(CINDER, "POST", "/qos-specs", specs)["qos_specs"]
        admin.call(CINDER, "GET", f"/qos-specs/{qos['id']}/associate?vol_type_id={made['id']}")
    return made


class Volume:
    def __init__(self, user, id):
        self.user, self.id = user, id

    @classmethod
    def create(cls, user, size=1, **values):
        made = user.call(CINDER, "POST", "/volumes", {"volume": {"size": size} | values})
        return cls(user, made["volume"]["id"]).wait()

    def show(self):
        with contextlib.suppress(NotFound):
            return self.user.call(CINDER, "GET", f"/volumes/{self.id}")["volume"]

    def wait(self, status="available"):
        def reached():
            now = self.show()
            assert not now["status"].startswith("error"), now
            return now["status"] == status

        rig.wait_for(reached, f"the volume to be {status}")
        return self

    def mapping(self, boot_index=-1, **more):
        ends = {"source_type": "volume", "destination_type": "volume"}
        return ends | {"uuid": self.id, "boot_index": boot_index} | more

    def attach(self, server):
        path = f"/servers/{server.id}/os-volume_attachments"
        self.user.call("compute", "POST", path, {"volumeAttachment": {"volumeId": self.id}})
        return self.wait("in-use")

    def detach(self, server):
        self.user.call("compute", "DELETE", f"/servers/{server.id}/os-volume_attachments/{self.id}")
        rig.wait_for(lambda: self.id not in attached(server), "Nova to let go of the volume")
        return self.wait()

    def extend(self, size):
        self.user.call(
            CINDER, "POST", f"/volumes/{self.id}/action", {"os-extend": {"new_size": size}}
        )

    def delete(self):
        self.wait().user.call(CINDER, "DELETE", f"/volumes/{self.id}")
        rig.wait_for(lambda: not self.show(), "the volume's deletion")


def attached(server):
    """Return the ids of its volumes, in the order of their targets."""
    path = f"/servers/{server.id}/os-volume_attachments"
    found = server.user.call("compute", "GET", path)["volumeAttachments"]
    return [each["volumeId"] for each in sorted(found, key=lambda each: each["device"])]


def server_on_a_volume(tenancy, *data, image=None, **options):
    """The root volume is deleted with the server."""
    root = Volume.create(tenancy.user, imageRef=image or tenancy.user.image)
    mappings = [root.mapping(0, delete_on_termination=True), *(each.mapping() for each in data)]
    return tenancy.server(imageRef="", block_device_mapping_v2=mappings, **options).wait()


def write(server, device, word, mebibyte=8):
    with server.shell() as guest:
        rig.wait_for(lambda: device in guest.run("ls /dev").split(), f"the guest to see {device}")
        guest.run(f"echo {word} | dd of=/dev/{device} bs=4K seek={256 * mebibyte} conv=sync,fsync")


def read(server, device, mebibyte=8):
    """From the disk itself, and not from the guest's cache."""
    block = f"dd if=/dev/{device} bs=4K skip={256 * mebibyte} count=1 iflag=direct 2>/dev/null"
    with server.shell() as guest:
        return guest.run(f"{block} | tr -d '\\0'")

"""Fills a new cloud through its APIs, for each call of `openstack` would take seconds.

Usage: populate.py users | buckets | resources GUEST_FOLDER
       populate.py service NAME TYPE URL [NAME TYPE URL]...
"""

import os
import sys
from pathlib import Path
from typing import Any

import boto3
import yaml
from keystoneauth1.identity import v3
from keystoneauth1.session import Session

USERS = {
    "service": ("service", ["admin", "service"]),
    "alice": ("alpha", ["member"]),
    "alice-reader": ("alpha", ["reader"]),
    "bob": ("beta", ["member"]),
}
SUBNETS = {"alpha": "10.1.0.0/24", "beta": "10.2.0.0/24"}
FLAVORS = {"small": 192, "large": 256}
# Nova gives a guest one serial port. The shell has it, and the kernel's messages stay in dmesg.
KERNEL_ARGUMENTS = (
    "console=null shell_port=ttyS0 quiet mitigations=off no_timer_check init_on_alloc=0"
)


class Cloud:
    def __init__(self) -> None:
        clouds = yaml.safe_load(Path(os.environ["OS_CLIENT_CONFIG_FILE"]).read_text())
        admin = clouds["clouds"]["admin"]
        self.region = admin["region_name"]
        self.password = admin["auth"]["password"]
        self._session = Session(v3.Password(**admin["auth"]))

    def call(self, method: str, service: str, path: str, **request: Any) -> Any:
        endpoint = {"service_type": service, "interface": "public"}
        response = self._session.request(path, method, endpoint_filter=endpoint, **request)
        return response.json() if response.content else None

    def create(self, service: str, kind: str, **fields: Any) -> str:
        path = f"/v2.0/{kind}s" if service == "network" else f"/{kind}s"
        return self.call("POST", service, path, json={kind: fields})[kind]["id"]

    def ids(self, kinds: str) -> dict[str, str]:
        """Return the ids of Keystone's projects or roles by name."""
        found = self.call("GET", "identity", f"/{kinds}")[kinds]
        return {item["name"]: item["id"] for item in found}

    def upload(self, name: str, disk_format: str, data: bytes, **properties: str) -> str:
        fields = {
            "name": name,
            "disk_format": disk_format,
            "container_format": "bare" if disk_format == "raw" else disk_format,
            "visibility": "public",
        }
        image = self.call("POST", "image", "/v2/images", json=fields | properties)
        headers = {"Content-Type": "application/octet-stream"}
        self.call("PUT", "image", image["file"], data=data, headers=headers)
        return image["id"]


def add_buckets(cloud: Cloud) -> None:
    s3 = boto3.client("s3")
    s3.create_bucket(Bucket="copies")
    s3.create_bucket(Bucket="locked", ObjectLockEnabledForBucket=True)
    cloud.call("PUT", "object-store", "/containers")


def add_users(cloud: Cloud) -> None:
    role_ids = cloud.ids("roles")
    projects = {
        name: cloud.create("identity", "project", name=name, domain_id="default")
        for name in {project for project, _ in USERS.values()}
    }
    for name, (project, roles) in USERS.items():
        user = cloud.create(
            "identity", "user", name=name, password=cloud.password, domain_id="default"
        )
        for role in roles:
            path = f"/projects/{projects[project]}/users/{user}/roles/{role_ids[role]}"
            cloud.call("PUT", "identity", path)


def add_services(cloud: Cloud, *words: str) -> None:
    for name, type, url in zip(words[::3], words[1::3], words[2::3], strict=True):
        service = cloud.create("identity", "service", name=name, type=type)
        endpoint = {"service_id": service, "url": url, "region_id": cloud.region}
        for interface in ("public", "internal"):
            cloud.create("identity", "endpoint", interface=interface, **endpoint)


def add_resources(cloud: Cloud, guest: str) -> None:
    cloud.upload(
        "guest",
        "raw",
        bytes(2**20),
        kernel_id=cloud.upload("guest-kernel", "aki", Path(guest, "vmlinuz").read_bytes()),
        ramdisk_id=cloud.upload("guest-initramfs", "ari", Path(guest, "initramfs").read_bytes()),
        os_command_line=KERNEL_ARGUMENTS,
    )
    for name, memory in FLAVORS.items():
        # Nova counts in GiB, and lets only an admin boot an image with a disk of 0.
        cloud.create("compute", "flavor", id=name, name=name, ram=memory, vcpus=1, disk=1)
    projects = cloud.ids("projects")
    for project, cidr in SUBNETS.items():
        common = {"name": "private", "project_id": projects[project]}
        network = cloud.create("network", "network", **common)
        subnet = {"network_id": network, "cidr": cidr, "ip_version": 4, "enable_dhcp": False}
        cloud.create("network", "subnet", **common, **subnet)


if __name__ == "__main__":
    commands = {
        "users": add_users,
        "service": add_services,
        "resources": add_resources,
        "buckets": add_buckets,
    }
    commands[sys.argv[1]](Cloud(), *sys.argv[2:])

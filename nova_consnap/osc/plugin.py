"""What the `openstack` command needs of a plugin. It imports this at every start."""

import argparse
from typing import Any

API_NAME = "consnap"
API_VERSION_OPTION = "os_consnap_api_version"
DEFAULT_API_VERSION = "1"
API_VERSIONS = {"1": "nova_consnap.osc.client.Client"}


def make_client(instance: Any) -> Any:
    from nova_consnap.osc.client import Client

    return Client(instance.session, interface=instance.interface, region_name=instance.region_name)


def build_option_parser(parser: argparse.ArgumentParser) -> argparse.ArgumentParser:
    parser.add_argument(
        "--os-consnap-api-version",
        metavar="<consnap-api-version>",
        default=DEFAULT_API_VERSION,
        help="ConSnap API version (default: 1)",
    )
    return parser

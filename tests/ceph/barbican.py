"""The keys of protections, as Barbican has them."""

import functools

import pymysql
from keystoneauth1.exceptions import NotFound

from tests.cloud import rig


@functools.cache
def _service():
    return rig.User("service", like="admin", project_name="service").session


def _request(method, path, **options):
    barbican = {"service_type": "key-manager"}
    return _service().request(f"/v1/secrets/{path}", method, endpoint_filter=barbican, **options)


def secret_ids(protection):
    with pymysql.connect(unix_socket="/run/mysqld/mysqld.sock", database="consnap") as connection:
        query = "SELECT secret_id FROM wrapping_keys WHERE protection_id = %s"
        (cursor := connection.cursor()).execute(query, [protection["id"]])
        return [secret_id for (secret_id,) in cursor]


def payload(secret_id):
    """None once it is destroyed."""
    try:
        headers = {"Accept": "application/octet-stream"}
        return _request("GET", f"{secret_id}/payload", headers=headers).content
    except NotFound:
        return None


def destroy(secret_id):
    _request("DELETE", secret_id)

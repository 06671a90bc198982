"""The REST API, with real tokens: gabbi for what it should do, and schemathesis for the rest."""

import contextlib
import os
import sys
from concurrent import futures
from pathlib import Path

import pytest
import requests
import yaml

from nova_consnap.api.routes import ROUTES
from nova_consnap.osc.client import ApiError
from tests.cloud import rig

BIN = Path(sys.executable).parent
GABBITS = Path(__file__).with_name("gabbits")


def add_user(admin, project_id, role):
    name = f"only-{role}"
    if not admin.call("identity", "GET", f"/users?name={name}")["users"]:
        user = {"user": {"name": name, "password": "secret", "domain_id": "default"}}
        user_id = admin.call("identity", "POST", "/users", user)["user"]["id"]
        role_id = admin.call("identity", "GET", f"/roles?name={role}")["roles"][0]["id"]
        admin.call("identity", "PUT", f"/projects/{project_id}/users/{user_id}/roles/{role_id}")
    return rig.User(name, like="alice")


@pytest.fixture(scope="module")
def values(admin, alice, bob, module_tenancy):
    """What the gabbi tests find in their environment."""
    one = module_tenancy.protected(interval="1s")
    point = alice.point_now(one.protection, pinned=True)
    users = {"ADMIN": admin, "MEMBER": alice, "READER": rig.User("alice-reader"), "STRANGER": bob}
    users |= {
        role.upper(): add_user(admin, alice.project_id, role) for role in ("manager", "service")
    }
    return {role: user.session.get_token() for role, user in users.items()} | {
        "NOBODY": "not-a-token",
        "SERVER_ID": one.server.id,
        "PROJECT_ID": alice.project_id,
        "POLICY_ID": one.protection["policy_id"],
        "PROTECTION_ID": one.protection["id"],
        "POINT_ID": str(point["id"]),
        "RESTORE_ID": alice.restore(one.protection, point)["id"],
        "HOST": "compute1",
    }


def gabbi(url, values, **source):
    result = rig.run(BIN / "gabbi-run", url, env=os.environ | values, **source)
    assert "Ran 0 tests" not in result.stdout + result.stderr


@pytest.mark.parametrize("name", sorted(path.stem for path in GABBITS.glob("*.yaml")))
def test_gabbi(alice, values, name):
    gabbi(alice.url, values, input=(GABBITS / f"{name}.yaml").read_text())


# For each route: a body, and the status for the project's reader, its member, a member of another
# project, and the operator. The requests that would change something are made to meet a 409.
MATRIX = {
    "targets:index": (None, 200, 200, 200, 200),
    "policies:index": (None, 200, 200, 200, 200),
    "policies:create": (
        {"policy": {"name": "x", "interval": "1s", "retention": ""}},
        403,
        400,
        400,
        400,
    ),
    "policies:show": (None, 200, 200, 404, 200),
    "policies:update": ({"policy": {"interval": "1s"}}, 403, 200, 404, 200),
    "policies:delete": (None, 403, 409, 404, 409),
    "policies:preview": (
        {"preview": {"interval": "1s", "retention": "all:1h"}},
        200,
        200,
        200,
        200,
    ),
    "protections:index": (None, 200, 200, 200, 200),
    "protections:create": (
        {"protection": {"server_id": "$ENVIRON['SERVER_ID']"}},
        403,
        409,
        404,
        409,
    ),
    "protections:show": (None, 200, 200, 404, 200),
    "protections:update": ({"protection": {"suspended": False}}, 403, 200, 404, 200),
    "points:index": (None, 200, 200, 404, 200),
    "points:create": ({"point": {}}, 403, 201, 404, 201),
    "points:show": (None, 200, 200, 404, 200),
    "points:update": ({"point": {"pinned": True}}, 403, 200, 404, 200),
    "points:timeline": (None, 200, 200, 404, 200),
    # The server's disk has no file system.
    "files:index": (None, 403, (202, 409), 404, (202, 409)),
    "files:download": (None, 403, (202, 409), 404, (202, 409)),
    "restores:index": (None, 200, 200, 200, 200),
    "restores:create": (
        {"restore": {"protection_id": "$ENVIRON['PROTECTION_ID']", "at": "now"}},
        *(403, 409, 404, 409),
    ),
    "restores:show": (None, 200, 200, 404, 200),
    "restores:undo": (None, 403, 409, 404, 409),
    "reclamations:index": (None, 403, 403, 403, 200),
    "quotas:index": (None, 403, 403, 403, 200),
    "quotas:show": (None, 200, 200, 404, 200),
    "quotas:update": ({"quota": {"protections": 10}}, 403, 403, 403, 200),
    "quotas:delete": (None, 403, 403, 403, 204),
    "services:index": (None, 403, 403, 403, 200),
    "services:delete": (None, 403, 403, 403, 409),
    "protections:delete": (None, 403, 202, 404, (202, 404)),
}


def role_tests(route):
    body, reader, member, stranger, admin = MATRIX[route.name]
    service = 200 if route.name == "services:index" else 403
    statuses = {"NOBODY": 401, "SERVICE": service, "READER": reader, "STRANGER": stranger}
    statuses |= {"MEMBER": member, "MANAGER": admin if member == 202 else member, "ADMIN": admin}
    url = route.path.format_map({k.lower(): f"$ENVIRON['{k}']" for k in PATH_VALUES})
    for role, status in statuses.items():
        yield {
            "name": f"{role.lower()} gets {status} from {route.name}",
            route.method: url,
            "request_headers": {
                "x-auth-token": f"$ENVIRON['{role}']",
                "content-type": "application/json",
                "openstack-api-version": f"continuous-protection {route.since}",
            },
            "status": " || ".join(map(str, status)) if isinstance(status, tuple) else status,
        } | ({"data": body} if body else {})


PATH_VALUES = ("POLICY_ID", "PROTECTION_ID", "POINT_ID", "RESTORE_ID", "PROJECT_ID", "HOST")


def test_an_oversized_body_gets_413_even_in_chunks(alice, values):
    headers = {"X-Auth-Token": values["MEMBER"], "Content-Type": "application/json"}
    for body in (b" " * 20_000, iter([b" " * 10_000] * 2)):
        reply = requests.post(f"{alice.url}/v1/policies", body, headers=headers, timeout=30)
        assert (reply.status_code, reply.json()["errors"][0]["code"]) == (413, "consnap.too_large")


def check_roles(url, values, names):
    routes = {route.name: route for route in ROUTES}
    assert routes.keys() == MATRIX.keys()
    tests = [test for name in names for test in role_tests(routes[name])]
    gabbi(url, values, input=yaml.safe_dump({"tests": tests}))


def test_each_route_for_each_role(alice, values):
    """But for deleting the protection, which comes last."""
    rig.Server(alice, values["SERVER_ID"]).act("lock")
    check_roles(alice.url, values, [name for name in MATRIX if name != "protections:delete"])


def test_schemathesis_finds_no_fault(alice, values, tmp_path):
    """Once with made-up ids in an empty project, and once with real ones."""
    ids = "\n".join(f'{name.lower()} = "{values[name]}"' for name in PATH_VALUES[:4])
    for role, config, options in (
        ("STRANGER", "", ["--phases", "examples,coverage"]),
        ("MEMBER", ids, ["--phases", "fuzzing", "--exclude-operation-id", "protections_delete"]),
    ):
        (tmp_path / "schemathesis.toml").write_text(f"[parameters]\n{config}\n")
        rig.run(
            *(BIN / "schemathesis", "run", f"{alice.url}/openapi.json", *options),
            *("--header", f"X-Auth-Token: {values[role]}", "--seed", 1, "--max-examples", 25),
            "--checks",
            "not_a_server_error,status_code_conformance,content_type_conformance,"
            "response_schema_conformance",
            cwd=tmp_path,
        )
    for policy in rig.admin().api.policies.list(all_projects=True):
        with contextlib.suppress(ApiError):
            if not policy["is_public"]:
                rig.admin().api.policies.delete(policy["id"])


def test_deleting_a_protection_for_each_role(alice, values):
    check_roles(alice.url, values, ["protections:delete"])


def test_excess_requests_get_429_and_spare_other_projects(alice, values):
    """With a limit that is low enough to be reached on any machine."""
    conf = rig.STATE / "etc/consnap.conf"
    usual = conf.read_text()

    def restart(text):
        conf.write_text(text)
        rig.services("kill", "consnap-api")
        rig.services("start", "consnap-api")

    def get(role):
        headers = {"X-Auth-Token": values[role]}
        return requests.get(f"{alice.url}/v1/policies", headers=headers, timeout=60)

    restart(f"{usual}\n[api]\nrequest_rate = 0.1\nrequest_burst = 5\n")
    try:
        with futures.ThreadPoolExecutor(4) as pool:
            replies = list(pool.map(get, ["MEMBER", "READER"] * 8))
        refused = [reply for reply in replies if reply.status_code != 200]
        assert 8 <= len(refused) <= 11
        assert {(r.status_code, int(r.headers["Retry-After"]) > 0) for r in refused} == {
            (429, True)
        }
        assert get("STRANGER").status_code == 200
    finally:
        restart(usual)

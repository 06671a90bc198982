"""Causes are types from where they arise to the API, and a tenant gets a tenant's remedy."""

import errno
import os
import unittest
from pathlib import Path
from unittest import mock

from oslo_messaging._drivers import common as wire

from consnap_agent import errors, virt
from consnap_agent.errors import Cause
from consnap_agent.service import refusals

POOL = Path("/srv/pool")


def across_rpc(error):
    sent = wire.serialize_remote_exception((type(error), error, None))
    return wire.deserialize_remote_exception(sent, [refusals.__name__])


class CauseTest(unittest.TestCase):
    def test_an_error_has_its_classs_cause_or_a_more_exact_one(self):
        self.assertEqual(errors.StoreError("any").cause, Cause.STORE_FAILED)
        self.assertEqual(errors.StoreError("any", cause=Cause.STORE_FULL).cause, Cause.STORE_FULL)
        self.assertEqual(Cause.of(OSError(errno.EDQUOT, "any")), Cause.STORE_FULL)
        self.assertEqual(Cause.named("of a later release"), Cause.OTHER)

    def test_a_refusal_keeps_its_cause_across_rpc(self):
        arrived = across_rpc(refusals.Conflict("it is full", cause=Cause.STORE_FULL))
        self.assertIsInstance(arrived, refusals.Conflict)
        self.assertEqual((arrived.detail, arrived.cause), ("it is full", Cause.STORE_FULL))
        self.assertEqual(across_rpc(refusals.Conflict("store_full")).cause, Cause.OTHER)

    def test_a_tenant_is_not_sent_to_the_host(self):
        for error, told in (
            (
                errors.Unsupported("no userfaultfd; set vm.unprivileged_userfaultfd=1"),
                "no userfaultfd; if that is a volume or a port, detach it, and otherwise ask the "
                "operator",
            ),
            (
                errors.StoreError("cannot read the store '/srv/pool/a': EIO; check its owner"),
                "cannot read the store: EIO; if this lasts, ask the operator",
            ),
            (
                OSError(errno.EACCES, "Permission denied", "/var/lib/consnap/agent/a.json"),
                "the server's host has a fault: Permission denied; if this lasts, ask the operator",
            ),
            (
                errors.ConSnapError("it failed; set LIBVIRT_DEFAULT_URI; choose another point"),
                "it failed; choose another point",
            ),
        ):
            self.assertEqual(refusals.for_tenant(error, POOL), told)

    def test_nor_to_its_libvirt(self):
        uri = {"LIBVIRT_DEFAULT_URI": "qemu+unix:///system?socket=/nonexistent/libvirt-sock"}
        with mock.patch.dict(os.environ, uri), self.assertRaises(errors.MonitorError) as raised:
            virt.connect()
        told = refusals.for_tenant(raised.exception, POOL)
        self.assertRegex(told, "^libvirt does not answer [^/]* ask the operator$")

from unittest import mock

from consnap_agent.service.refusals import Conflict, Forbidden, Invalid
from nova_consnap.controller import new_ports
from tests.unit.cloud_fakes import HARDWARE, MAC, RestoreTest

OTHER = "fa:16:3e:00:00:02"


class NewPortsTest(RestoreTest):
    def setUp(self):
        super().setUp()
        self.neutron = self.nova.neutron

    def copy(self, **wishes):
        self.neutron.made.clear()
        self.start({"name": "copy"} | wishes)
        return self.nova.requests[-1]

    def test_nova_makes_the_ports_if_all_have_the_same_groups(self):
        self.neutron.add(MAC, self.server_id, ["id-strict"])
        request = self.copy()
        self.assertEqual(request["security_groups"], [{"name": "id-strict"}])
        self.assertEqual((request["networks"], self.neutron.made), ([{"uuid": "network"}], []))
        self.assertEqual(self.restore["reason"], "port 1 is in 'strict', like the old port")

    def test_groups_are_not_merged_across_ports(self):
        self.agents.answers["stores.find"]["hardware"] = HARDWARE | {"macs": [MAC, OTHER]}
        self.neutron.add(MAC, self.server_id, ["id-strict"])
        self.neutron.add(OTHER, self.server_id, ["id-open"])
        nics = [{"uuid": "network"}, {"uuid": "network"}]
        self.assertNotIn("security_groups", self.copy(networks=nics))
        made = [port["security_groups"] for port in self.neutron.made]
        self.assertEqual(made, [["id-strict"], ["id-open"]])
        nics[1]["security_groups"] = []
        self.copy(networks=nics, security_groups=["id-open"])
        self.assertEqual([port["security_groups"] for port in self.neutron.made], [["id-open"], []])

    def test_no_groups_do_not_become_novas_default_group(self):
        self.neutron.add(MAC, self.server_id, [])
        self.copy()
        self.assertEqual(self.neutron.made[0]["security_groups"], [])

    def test_the_want_of_port_security_stays_on_its_own_network(self):
        self.neutron.add(MAC, self.server_id, None, "bare")
        self.assertNotIn("security_groups", self.copy(networks=[{"uuid": "bare"}]))
        self.assertEqual(self.neutron.made, [])
        self.copy(networks=[{"uuid": "network"}])
        self.assertEqual(self.neutron.made[0]["security_groups"], [])
        self.copy(networks=[{"uuid": "bare"}], security_groups=["id-open"])
        self.assertIs(self.neutron.made[0]["port_security_enabled"], True)

    def test_a_port_that_is_gone_or_another_servers_gives_no_groups(self):
        port = self.neutron.add(MAC, "", ["id-strict"])
        self.assertEqual(self.copy()["security_groups"], [{"name": "id-strict"}])
        self.neutron.change(port, device_id="another")
        self.assertNotIn("security_groups", self.copy())
        self.assertIn("closed until you give it a security group", self.restore["reason"])

    def test_what_is_refused(self):
        for kind, wishes in (
            (Invalid, {"security_groups": ["deleted"]}),
            (Invalid, {"security_groups": ["id-open"], "networks": [{"port": "p"}]}),
            (Invalid, {"networks": [{"port": "p", "security_groups": []}]}),
            (Conflict, {"networks": [{"uuid": "deleted"}]}),
        ):
            self.assertRaises(kind, self.copy, **wishes)
        with mock.patch.object(self.nova, "create_server", side_effect=Forbidden("quota")):
            self.assertRaises(Forbidden, self.copy)
        self.assertEqual((len(self.neutron.made), self.neutron.by_id), (1, {}))

    def test_the_sweep_takes_only_our_ports_and_only_once_nothing_needs_them(self):
        theirs = self.neutron.add(OTHER, "", [])
        ours = self.copy()["networks"][0]["port"]
        new_ports.sweep(self.cloud)
        self.neutron.change(ours, device_id=self.restore["server_id"])
        self.step("failed", reason="damaged")
        new_ports.sweep(self.cloud)
        self.assertEqual(list(self.neutron.by_id), [theirs, ours])
        self.neutron.change(ours, device_id="")
        new_ports.sweep(self.cloud)
        self.assertEqual(list(self.neutron.by_id), [theirs])

import unittest
from xml.etree import ElementTree

from consnap_agent.errors import Incompatible
from consnap_agent.service import hardware
from consnap_agent.service.handover import Mark
from nova_consnap.virt import definitions

_DOMAIN = """
<domain type='kvm'>
  <name>{name}</name><uuid>{name}</uuid><genid/>
  <metadata><nova:instance xmlns:nova='http://openstack.org/xmlns/libvirt/nova/1.1'>
    <nova:name>&lt;{name}&gt;</nova:name>
    <nova:flavor name='small' id='1'><nova:memory>{ram}</nova:memory></nova:flavor>
  </nova:instance></metadata>
  <os><type machine='{machine}'>hvm</type></os>
  <features><acpi/></features>
  <devices>
    <disk type='network'>
      <source protocol='rbd' name='vms/{name}_disk'/><target dev='vda'/>{address}
    </disk>
    <disk type='block'>
      <source dev='/dev/{name}'/><target dev='vdb'/><serial>{volume}</serial>
    </disk>
    {ports}{more}
    <serial type='pty'><log file='/{name}/console.log'/></serial>
  </devices>
</domain>
"""


def domain(name, macs=("a", "b"), address="", **changes):
    ports = "".join(
        f"<interface><mac address='{mac}'/><target dev='{name}-{mac}'/>"
        + (f"<address slot='{slot}'/>" if address else "")
        + "</interface>"
        for slot, mac in enumerate(macs)
    )
    values = {"ram": 192, "machine": "pc", "volume": "1111", "more": ""} | changes
    return _DOMAIN.format(name=name, ports=ports, address=address, **values)


POINT = domain("old", machine="pc-i440fx-7.2", address="<address slot='9'/>", more="<watchdog/>")


class DefinitionsTest(unittest.TestCase):
    def test_a_restore_has_the_points_machine_and_nothing_of_its_host(self):
        xml, new_macs = definitions.for_restore(POINT, domain("new", macs=("b", "c")))
        root = ElementTree.fromstring(xml)
        self.assertNotIn("old", xml)
        self.assertEqual(root.find("os/type").get("machine"), "pc-i440fx-7.2")
        self.assertEqual(root.find("devices/disk/address").get("slot"), "9")
        self.assertIsNotNone(root.find("devices/watchdog"))
        self.assertEqual(root.findtext("metadata/{*}instance/{*}name"), "<new>")
        ports = root.iterfind("devices/interface")
        slots = {hardware.mac_of(port): port.find("address").get("slot") for port in ports}
        self.assertEqual((slots, new_macs), ({"c": "0", "b": "1"}, ["c"]))

    def test_another_volume_flavor_or_number_of_ports_is_refused(self):
        for changes in ({"volume": "2222"}, {"ram": 256}, {"macs": ["a"]}):
            with self.subTest(changes), self.assertRaises(Incompatible):
                definitions.for_restore(POINT, domain("old", **changes))

    def test_the_mark_of_an_earlier_restore_does_not_come_back_with_a_point(self):
        marked = definitions.with_mark(POINT, Mark("earlier", "<why>"))
        self.assertEqual(Mark.find(marked), Mark("earlier", "<why>"))
        self.assertIsNone(Mark.find(definitions.for_restore(marked, domain("old"))[0]))

    def test_a_generation_id_is_set_for_a_start_and_overridden_for_a_resume(self):
        started = definitions.with_generation_id(POINT, "first")
        resumed = definitions.with_generation_override(started, "second")
        resumed = definitions.with_generation_override(resumed, "third")
        self.assertEqual(
            list(map(definitions.generation_id, (started, resumed))), ["first", "third"]
        )
        self.assertEqual(ElementTree.fromstring(resumed).findtext("genid"), "first")
        self.assertEqual(definitions.with_generation_id(resumed, "first"), started)
        plain = POINT.replace("<genid/>", "")
        self.assertEqual(definitions.with_generation_id(plain, "first"), plain)
        self.assertEqual(definitions.with_generation_override(plain, "first"), plain)

    def test_the_engine_and_the_generation_id_are_added_once_and_only_where_they_work(self):
        plain = domain("n").replace("<genid/>", "")
        twice = definitions.with_engine(definitions.with_engine(plain, "/a"), "/b & c")
        root = ElementTree.fromstring(twice)
        self.assertEqual([e.text for e in root.findall("devices/emulator")], ["/b & c"])
        self.assertEqual(len(root.findall("genid")), 1)
        self.assertNotIn("emulator", definitions.with_engine(plain, None))
        self.assertNotIn("genid", definitions.with_engine(plain.replace("<acpi/>", ""), "/a"))
        arm = plain.replace("<type ", "<type arch='aarch64' ")
        self.assertEqual(definitions.with_engine(arm, "/a"), arm)

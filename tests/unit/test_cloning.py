import unittest

from consnap_agent.domain_xml import Definition
from consnap_agent.errors import ConSnapError
from consnap_agent.restore import cloning


def domain(devices="", more=""):
    return Definition(
        f"<domain><name>web</name><uuid>1</uuid>{more}<devices>{devices}</devices></domain>"
    )


class CloningTest(unittest.TestCase):
    def test_nothing_that_only_one_domain_can_have_is_left(self):
        for device, taken in (
            ("<vsock><cid auto='no' address='77'/></vsock>", '"77"'),
            ("<graphics socket='/a/vnc'><listen socket='/a/vnc'/></graphics>", "/a/vnc"),
            ("<graphics type='spice' autoport='no' tlsPort='5901'/>", '"5901"'),
            ("<channel type='unix'><source mode='bind' path='/a/ga'/></channel>", "/a/ga"),
            ("<serial type='pipe'><source path='/a/fifo'/></serial>", "fifo"),
            ("<serial type='dev'><source path='/dev/ttyS0'/></serial>", "ttyS0"),
            ("<audio type='file' path='/a/wav'/>", "/a/wav"),
            ("<interface type='server'><source address='127.0.0.1' port='7'/></interface>", '"7"'),
            (
                "<interface><virtualport><parameters interfaceid='x9'/></virtualport></interface>",
                "x9",
            ),
            ("<interface><source><ip address='192.0.2.1'/></source></interface>", "192.0.2.1"),
            ("<interface><portForward proto='tcp'/></interface>", "portForward"),
            ("<lease><key>disk</key></lease>", "lease"),
        ):
            with self.subTest(device):
                cloning.separate(definition := domain(device), "twin")
                self.assertNotIn(taken, str(definition))

    def test_what_can_be_shared_stays(self):
        definition = domain(
            "<serial type='unix'><source mode='connect' path='/a/server'/></serial>"
            "<serial type='file'><source path='/dev/null'/></serial>"
        )
        self.assertEqual(cloning.separate(definition, "twin"), [])
        paths = [source.get("path") for source in definition.devices.iterfind("*/source")]
        self.assertEqual(paths, ["/a/server", "/dev/null"])

    def test_a_console_moves_with_the_serial_port_that_it_repeats(self):
        source = "<source mode='bind' host='127.0.0.1' service='7'/>"
        definition = domain(
            f"<serial type='tcp'>{source}</serial><console type='tcp'>{source}</console>"
        )
        (note,) = cloning.separate(definition, "twin")
        (port,) = {each.get("service") for each in definition.devices.iterfind("*/source")}
        self.assertIn(f"port {port} in place of 7", note)

    def test_the_hosts_own_tpm_is_not_shared(self):
        with self.assertRaisesRegex(ConSnapError, "would share it"):
            cloning.separate(domain("<tpm><backend type='passthrough'/></tpm>"), "twin")

    def test_an_override_does_not_keep_the_generation_id(self):
        definition = domain(
            more="<genid>old</genid><override xmlns='http://libvirt.org/schemas/domain/qemu/1.0'>"
            "<device alias='vmgenid0'>old</device></override>"
        )
        definition.renew_generation_id()
        self.assertNotRegex(str(definition), "old|override")

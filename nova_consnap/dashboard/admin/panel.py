from nova_consnap.dashboard import api
from nova_consnap.dashboard.project import panel


class Panel(panel.Panel):
    policy_rules = api.rules("services:index")

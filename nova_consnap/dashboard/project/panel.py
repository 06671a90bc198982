import horizon
from django.utils.translation import gettext_lazy as _

from nova_consnap.dashboard import api


class Panel(horizon.Panel):  # type: ignore[misc]
    name = _("Continuous Protection")
    slug = "consnap"
    permissions = (api.PERMISSION,)
    policy_rules = api.rules("protections:index")

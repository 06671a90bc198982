from django.urls import path

from nova_consnap.dashboard import listing
from nova_consnap.dashboard.admin import quotas, tables


class Tabs(listing.TabGroup):
    slug = "consnap_admin"
    tabs = (
        *(tables.AgentsTab, tables.PoolsTab, tables.BehindTab),
        *(tables.ReclamationsTab, tables.QuotasTab),
    )


class Index(listing.TabbedPage):
    tab_group_class = Tabs


urlpatterns = [
    path("", Index.as_view(), name="index"),
    path("quotas/set/", quotas.Set.as_view(), name="set_quotas"),
    path("quotas/<slug:project_id>/set/", quotas.Set.as_view(), name="edit_quotas"),
    path("quotas/<slug:project_id>/reset/", quotas.Reset.as_view(), name="reset_quotas"),
]

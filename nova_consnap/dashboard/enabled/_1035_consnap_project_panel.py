PANEL = "consnap"
PANEL_DASHBOARD = "project"
PANEL_GROUP = "compute"
ADD_PANEL = "nova_consnap.dashboard.project.panel.Panel"

ADD_INSTALLED_APPS = ["nova_consnap.dashboard"]
ADD_SCSS_FILES = ["consnap/consnap.scss"]
ADD_JS_FILES = [
    f"consnap/{name}.js"
    for name in (
        "page",
        "format",
        "retention",
        "history",
        "chart",
        "gestures",
        "choice",
        "timeline",
    )
]
EXTRA_TABS = {
    "openstack_dashboard.dashboards.project.instances.tabs.InstanceDetailTabs": [
        "nova_consnap.dashboard.project.instances.ProtectionTab"
    ]
}

PANEL = "consnap"
PANEL_DASHBOARD = "admin"
PANEL_GROUP = "compute"
ADD_PANEL = "nova_consnap.dashboard.admin.panel.Panel"

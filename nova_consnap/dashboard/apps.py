from django import apps


class Config(apps.AppConfig):  # type: ignore[misc]
    name = "nova_consnap.dashboard"
    label = "consnap"

    def ready(self) -> None:
        # Horizon's tables cannot be imported until Django has loaded every application.
        from nova_consnap.dashboard.project import instances

        instances.add_actions()

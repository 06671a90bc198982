"""Usage: serve.py ADDRESS[,ADDRESS...] MODULE [ARGUMENT...]

Serves a module's WSGI application with gunicorn. Unlike gunicorn's own command, this leaves
only the application's arguments in sys.argv, which the OpenStack services parse.
"""

import importlib
import sys

from gunicorn.app.base import BaseApplication


class Server(BaseApplication):
    def __init__(self, address: str, module: str) -> None:
        self._address = address
        self._module = module
        super().__init__()

    def load_config(self) -> None:
        settings = {
            "bind": self._address.split(","),
            "threads": 8,
            "timeout": 0,
            "graceful_timeout": 5,
            # A client could send a request just as its idle connection is closed.
            "keepalive": 0,
            "control_socket_disable": True,
        }
        for name, value in settings.items():
            self.cfg.set(name, value)

    def load(self) -> object:
        return importlib.import_module(self._module).application


if __name__ == "__main__":
    address, *sys.argv = sys.argv[1:]
    Server(address, sys.argv[0]).run()

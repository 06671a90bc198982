"""Barbican's own WSGI module seeks this file only in /etc."""

import sys

from paste import deploy

application = deploy.loadapp(f"config:{sys.prefix}/etc/barbican/barbican-api-paste.ini")

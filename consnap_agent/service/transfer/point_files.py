"""A point's files for a tenant. Run as a module, it is the lender of one download."""

import sys
from pathlib import Path

from consnap_agent.errors import Cause, ConSnapError, UnknownPoint
from consnap_agent.files import appliance, paths
from consnap_agent.files.viewing import View
from consnap_agent.lines import Lines
from consnap_agent.service.children import Setup, log_to_the_agents_output
from consnap_agent.service.messages import FileRequest
from consnap_agent.service.transfer import lender


def is_possible() -> bool:
    try:
        appliance.check_host()
    except ConSnapError:
        return False
    return True


def view(setup: Setup, request: FileRequest) -> View:
    store = setup.pool.source(request["store"], request.get("copy"))
    folder = Path(setup.state_dir, "files")
    if not store.exists():
        raise UnknownPoint("the protection has no points yet")
    with store.reading() as history:
        point = history.point(request["point"])
    return View.of(store, point.id, setup.settings(), folder, request["project_id"])


def _main() -> None:
    setup, (request, as_tar) = Setup.of_child()
    log_to_the_agents_output()
    lines = Lines(sys.stdin.fileno(), sys.stdout.fileno())
    try:
        found, path = view(setup, request), paths.parse(request["path"])
        sender = lender.Lender(setup, lambda: found.send(path, as_tar=as_tar))
        lines.send(ticket=sender.ticket)
        sender.serve(once=True)
    except (ConSnapError, OSError) as error:
        lines.send(error=str(error), cause=Cause.of(error))


if __name__ == "__main__":
    _main()

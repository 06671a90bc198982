"""Starting a program whose libraries come with an extra, which may not be installed."""

import importlib
import os
import sys


def run(module: str, extra: str) -> None:
    try:
        main = importlib.import_module(module).main
    except ModuleNotFoundError as error:
        sys.exit(f"{os.path.basename(sys.argv[0])}: {missing(error, extra)}")
    main()


def missing(error: ModuleNotFoundError, extra: str) -> str:
    return f"the module {error.name} is missing; install ConSnap again with the extra [{extra}]"


def agent() -> None:
    run("consnap_agent.service.main", "agent")

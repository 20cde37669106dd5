"""Which of the optional programs and modules are here."""

import os
import shutil
from importlib.util import find_spec
from pathlib import Path


def program(name: str) -> Path | None:
    """Debian keeps servers in a folder that only root's PATH has."""
    found = shutil.which(name, path=os.pathsep.join([*os.get_exec_path(), "/usr/sbin"]))
    return Path(found) if found else None


def missing(module: str, server: str | None = None) -> str | None:
    """Why a peer must be skipped, if it must."""
    if server and not program(server):
        return f"{server} is not installed"
    return None if find_spec(module) else f"the module {module} is not installed"

"""How we start another process of our own."""

import subprocess
import sys
from typing import Any

from gemdisk.files.beneath import beneath
from gemdisk.holding import signals_blocked
from gemdisk.own_packages import HOME


def spawn(module: str, *arguments: str, **options: Any) -> "subprocess.Popen[bytes]":
    """Runs a module's `main` with the packages that we found, and none of the working folder's.

    It starts with the ending signals blocked, so that none finds it half set up.
    """
    code = f"import sys; sys.path.append({HOME!r}); from {module} import main; main()"
    if beneath(sys.executable) != sys.executable:  # we wait until it has been loaded
        options["executable"] = "/proc/self/exe"
    with signals_blocked():
        return subprocess.Popen([sys.executable, "-P", "-c", code, *arguments], **options)

"""Settings for a process that is ours. The Python API leaves its caller's process alone."""

import ctypes
import gc
import os
import platform
import sys

from sparmatch_common.limits import MIB

_TRIM_THRESHOLD, _MMAP_THRESHOLD, _ARENA_MAX = -1, -3, -8  # From glibc's malloc.h.


def tune_process() -> None:
    # No matrix is multiplied here, and idle BLAS threads slow every start.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # httpx would import its own command line, and rich and pygments for it, but can do without.
    sys.modules.setdefault("httpx._main", None)  # type: ignore[arg-type]
    # Records come in thousands and have no cycles. At the default, collecting is a real cost.
    gc.set_threshold(200_000, 10, 10)
    if platform.libc_ver()[0] == "glibc":
        # Keeps a batch's memory for the next, which would otherwise fault every page in again.
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_MMAP_THRESHOLD, 32 * MIB)
        mallopt(_TRIM_THRESHOLD, 128 * MIB)
        mallopt(_ARENA_MAX, 1)

"""HiGHS prints now and then, whatever it is told, which would spoil a command's JSON."""

import ctypes
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_lock = threading.Lock()


@contextmanager
def stdout_silenced() -> Iterator[None]:
    """Drops what C code writes to standard output meanwhile."""
    with _lock:
        if sys.stdout is not None:
            sys.stdout.flush()
        saved_stdout, devnull = os.dup(1), os.open(os.devnull, os.O_WRONLY)
        try:
            os.dup2(devnull, 1)
            yield
        finally:
            ctypes.CDLL(None).fflush(None)  # or its buffer would be written at exit
            os.dup2(saved_stdout, 1)
            os.close(saved_stdout)
            os.close(devnull)

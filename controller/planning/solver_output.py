"""HiGHS prints now and then, whatever it is told, which would spoil a command's JSON."""

import ctypes
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_turn = threading.Lock()


@contextmanager
def hushed() -> Iterator[None]:
    """Drops what C code writes to standard output meanwhile."""
    with _turn:
        if sys.stdout is not None:
            sys.stdout.flush()
        kept, void = os.dup(1), os.open(os.devnull, os.O_WRONLY)
        try:
            os.dup2(void, 1)
            yield
        finally:
            ctypes.CDLL(None).fflush(None)  # or its buffer would be written at exit
            os.dup2(kept, 1)
            os.close(kept)
            os.close(void)

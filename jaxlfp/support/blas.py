"""NumPy's linear algebra on one thread.

The matrices of a solve between walls are too small to gain from more. Idle BLAS threads spin, so
with them two processes would each run several times slower.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator

from threadpoolctl import ThreadpoolController

_libraries = functools.cache(ThreadpoolController)
_lock = threading.Lock()
_limits: list = []  # One for each caller inside. The first holds the setting to restore.


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """Limit BLAS, in the whole process, until the last thread that asked for this has finished."""
    with _lock:
        _limits.append(_libraries().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            _limits.pop().restore_original_limits()

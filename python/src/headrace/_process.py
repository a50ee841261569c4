"""What becomes of the running sessions when the process forks or exits."""

import atexit
import functools
import multiprocessing.util
import os
import threading
from typing import Protocol


class Running(Protocol):
    def begin_close(self) -> None: ...
    def wait_closed(self) -> None: ...
    def close_inherited(self) -> None: ...


_running: set[Running] = set()


def register(session: Running) -> None:
    _running.add(session)
    if multiprocessing.parent_process():
        _close_when_child_ends(os.getpid())


def unregister(session: Running) -> None:
    _running.discard(session)


@functools.cache
def _close_when_child_ends(_pid: int) -> None:
    """Once in each child of `multiprocessing`, which skips the `atexit` handlers it inherited."""
    multiprocessing.util.Finalize(None, _close_after_threads, exitpriority=0)


def _close_after_threads() -> None:
    """Older Pythons finalize a child before they wait for its threads, which may use the layer."""
    this = threading.current_thread()
    others = [t for t in threading.enumerate() if t is not this and not t.daemon and t.is_alive()]

    def close() -> None:
        for thread in others:
            thread.join()
        _close_all()

    if others:
        threading.Thread(target=close, name="headrace-exit", daemon=False).start()
    else:
        close()


@atexit.register
def _close_all() -> None:
    sessions = [*_running]
    for session in sessions:
        session.begin_close()
    for session in sessions:
        session.wait_closed()


def _close_all_inherited() -> None:
    for session in _running:
        session.close_inherited()


os.register_at_fork(after_in_child=_close_all_inherited)

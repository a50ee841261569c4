"""What must happen once the session's lock is released: waking coroutines, and logging."""

import asyncio
import contextlib
import logging
import threading
from itertools import groupby
from operator import methodcaller

logger = logging.getLogger("headrace")

# It carries no value, so that cancelling it loses nothing.
Signal = asyncio.Future[None]


def resolve(signals: list[Signal]) -> None:
    for signal in signals:
        if not signal.done():
            signal.set_result(None)


def wake(signals: list[Signal]) -> None:
    """Wakes an event loop once for each run of its signals, which is usually all of them."""
    for loop, due in groupby(signals, methodcaller("get_loop")):
        # A loop that has closed has nobody to wake.
        with contextlib.suppress(RuntimeError):
            loop.call_soon_threadsafe(resolve, [*due])


def warn_in_thread(warnings: list[str]) -> None:
    """Logs on another thread, since a log handler may itself wait for the layer."""

    def log() -> None:
        for warning in warnings:
            logger.warning("%s", warning)

    try:
        threading.Thread(target=log, name="headrace-log", daemon=True).start()
    except RuntimeError:
        # The interpreter is exiting, and bounds its wait for this thread.
        log()

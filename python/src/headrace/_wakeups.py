"""What must happen once the session's lock is released: waking coroutines, and logging."""

import asyncio
import contextlib
import contextvars
import logging
import threading
from collections.abc import Callable
from itertools import groupby
from operator import methodcaller
from typing import Any

logger = logging.getLogger("headrace")


class Signal(asyncio.Future[None]):
    """A future for one waiter, which `resolve` resumes without waiting for the loop's next turn.

    Await or gather it at once, and only once. It carries no value, so cancelling it loses nothing.
    """

    waiter: tuple[Callable[[Any], object], contextvars.Context] | None = None

    def add_done_callback(
        self, fn: Callable[[Any], object], /, *, context: contextvars.Context | None = None
    ) -> None:
        self.waiter = fn, contextvars.copy_context() if context is None else context

    def cancel(self, msg: object = None) -> bool:
        waiter, self.waiter = self.waiter, None
        if waiter:
            super().add_done_callback(waiter[0], context=waiter[1])
        return super().cancel(msg)


def resolve(signals: list[Signal]) -> None:
    """Runs their tasks, so it must be called by an event loop and not from within a task."""
    loop, remaining = asyncio.get_running_loop(), iter(signals)
    try:
        for signal in remaining:
            if signal.get_loop() is not loop:
                wake([signal])
            elif not signal.done():
                signal.set_result(None)
                if waiter := signal.waiter:
                    signal.waiter = None
                    waiter[1].run(waiter[0], signal)
    except BaseException:
        # A task lets KeyboardInterrupt and SystemExit through, and the loop may be run again.
        wake([*remaining])
        raise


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

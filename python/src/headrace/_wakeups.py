"""What must happen once the session's lock is released: waking coroutines, and logging."""

import asyncio
import contextlib
import logging
import threading

logger = logging.getLogger("headrace")

# It carries no value, so that cancelling it loses nothing.
Signal = asyncio.Future[None]


def _resolve(signals: list[Signal]) -> None:
    for signal in signals:
        if not signal.done():
            signal.set_result(None)


def wake(signals: list[Signal]) -> None:
    """Wakes each event loop once, however many of its coroutines are due."""
    while signals:
        loop = signals[0].get_loop()
        due = [signal for signal in signals if signal.get_loop() is loop]
        signals = (
            []
            if len(due) == len(signals)
            else [signal for signal in signals if signal.get_loop() is not loop]
        )
        # Nobody is left to tell in a loop that has closed.
        with contextlib.suppress(RuntimeError):
            loop.call_soon_threadsafe(_resolve, due)


def warn_aside(warnings: list[str]) -> None:
    """Logs on another thread, since a log handler may itself wait for the layer."""

    def log() -> None:
        for warning in warnings:
            logger.warning("%s", warning)

    try:
        threading.Thread(target=log, name="headrace-log", daemon=True).start()
    except RuntimeError:
        # The interpreter is exiting, and bounds its wait for this thread.
        log()

"""Lets a process's one busy event loop read the socket, which saves a thread's wake-up a frame."""

import asyncio
import contextlib
import contextvars
import os
import weakref
from collections.abc import Callable

from ._clocks import monotonic
from ._link import Link
from ._transport import Connection

# A loop that `async_to_sync` made for one call is not worth it.
_WAITS_BEFORE_READING = 16
# A loop that leaves input unread, and has read none for this long, is blocked or stopped.
_STALLED_S = 0.2


class _Duplicate:
    """A descriptor that lasts as long as a selector holds it, so its number is never stale."""

    def __init__(self, descriptor: int) -> None:
        self._descriptor = os.dup(descriptor)
        weakref.finalize(self, os.close, self._descriptor).atexit = False

    def fileno(self) -> int:
        return self._descriptor

    def close_inherited(self) -> None:
        """Lets go of the stream, and keeps the number."""
        with contextlib.suppress(OSError), open(os.devnull, "rb") as nothing:
            os.dup2(nothing.fileno(), self._descriptor, inheritable=False)


class LoopReader:
    """The session's lock guards it. The session's thread still reads whenever it wakes."""

    def __init__(self, on_readable: Callable[[], None], on_change: Callable[[], None]) -> None:
        self.connection: Connection | None = None
        self.read_at = 0.0
        self._on_readable = on_readable
        self._on_change = on_change
        self._loop: Callable[[], asyncio.AbstractEventLoop | None] = lambda: None
        self._duplicate: _Duplicate | None = None
        # Those that were released too, which a loop holds until it next runs.
        self._duplicates: weakref.WeakSet[_Duplicate] = weakref.WeakSet()
        self._waits = 0
        self._is_allowed = True

    def note_wait(self, loop: asyncio.AbstractEventLoop, link: Link) -> None:
        """A coroutine on this loop is about to wait for the broker."""
        if loop is not (last := self._loop()):
            # One loop must not depend on another, which may be blocked or stopped.
            if last is not None and not last.is_closed():
                self._is_allowed = False
            self.release()
            self._loop = weakref.ref(loop)
        # A socket that is not yet connected always polls as readable, so the loop would spin.
        elif self.connection is None and self._is_allowed and link.connected and link.connection:
            self._waits += 1
            if self._waits >= _WAITS_BEFORE_READING:
                self._attach(loop, link.connection)

    def release_if_stale(self, connection: Connection | None) -> None:
        """Stops reading if the connection has been replaced or the loop has closed."""
        loop = self._loop()
        if self.connection and (self.connection is not connection or not loop or loop.is_closed()):
            self.release()

    def release_if_stalled(self, now: float) -> None:
        """The session's thread has found input. It takes over, or the socket would fill."""
        if self.connection and now - self.read_at > _STALLED_S:
            self.release()

    def release(self) -> None:
        self._waits = 0
        if self.connection is None:
            return
        if (loop := self._loop()) and self._duplicate:
            # A loop that has closed has dropped its readers already.
            with contextlib.suppress(RuntimeError):
                loop.call_soon_threadsafe(loop.remove_reader, self._duplicate)
        self.connection = self._duplicate = None
        self._on_change()

    def close_inherited(self) -> None:
        for duplicate in self._duplicates:
            duplicate.close_inherited()

    def detach_from_inherited_loop(self) -> None:
        """A forked child that runs its parent's loop would spin on a socket it must not read."""
        if (loop := self._loop()) and self._duplicate:
            loop.remove_reader(self._duplicate)

    def _attach(self, loop: asyncio.AbstractEventLoop, connection: Connection) -> None:
        try:
            duplicate = _Duplicate(connection.fileno())
            self._duplicates.add(duplicate)
            # The loop keeps the current context, which is that of whichever consumer is calling.
            contextvars.Context().run(loop.add_reader, duplicate, self._on_readable)
        except (NotImplementedError, OSError):
            self._is_allowed = False
            return
        self.connection, self._duplicate = connection, duplicate
        self.read_at = monotonic()
        self._on_change()

"""Connections without keys, on a plain socket. That saves the wake-ups of libzmq's I/O thread."""

import contextlib
import errno
import os
import secrets
import select
import socket
import threading
from collections import deque
from collections.abc import Callable

from . import _zmtp
from ._settings import Endpoint
from ._transport import CLOSED, HUNG_UP, KEY_ADVICE, NOT_LISTENING
from .errors import HeadraceError

_READ_BYTES = 256 * 1024
# The outbox's window bounds batches. This bounds pongs, to a peer that pings and never reads.
_MAX_UNWRITTEN_FRAMES = 65536
# The application may have restored SIGPIPE's default, which ends the process.
_NO_SIGNAL = getattr(socket, "MSG_NOSIGNAL", 0)


def _unreachable(error: OSError) -> HeadraceError:
    is_absent = error.errno in (errno.ECONNREFUSED, errno.ENOENT)
    return HeadraceError("UNREACHABLE", NOT_LISTENING if is_absent else f"{error}.")


class PlainTransport:
    def __init__(self, endpoint: Endpoint, wake_thread: Callable[[], None]) -> None:
        self._address = endpoint.address
        self._wake_thread = wake_thread

    def open(self, hello: bytes) -> "PlainConnection":
        try:
            return PlainConnection(self._address, hello, self._wake_thread)
        except OSError as error:
            raise _unreachable(error) from error

    def close(self) -> None:
        """Its connections share nothing."""


class PlainConnection:
    def __init__(
        self, address: tuple[str, int] | str, hello: bytes, wake_thread: Callable[[], None]
    ) -> None:
        self.broken = False
        self._hello: bytes | None = hello
        self._wake_thread = wake_thread
        self._input = memoryview(bytearray(_READ_BYTES))
        self._parser = _zmtp.Parser(self._on_greeting, self._on_command)
        # A broker that wants keys would hang up on a whole greeting before it had said so.
        self._unwritten = deque([memoryview(_zmtp.GREETING[: _zmtp.OPENING_BYTES])])
        self._is_connecting = self._is_open = False
        # None while a name is being looked up.
        self._target: tuple[str, int] | str | OSError | None = address
        if isinstance(address, str):
            self._socket = socket.socket(socket.AF_UNIX)
        else:
            self._socket = socket.socket(socket.AF_INET6 if ":" in address[0] else socket.AF_INET)
            self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._look_up_if_named(*address)
        self._socket.setblocking(False)

    def fileno(self) -> int:
        return self._socket.fileno()

    def poll_events(self, reads: bool) -> dict[int, int]:
        events = (select.POLLIN if reads else 0) | (select.POLLOUT if self._unwritten else 0)
        return {self.fileno(): events} if events and self._is_connecting else {}

    def send(self, frame: bytes) -> None:
        self._write(_zmtp.frame(frame))

    def read(self) -> list[bytes] | None:
        if not self._is_open:
            return None
        try:
            count = self._socket.recv_into(self._input)
        except BlockingIOError:
            return None
        except OSError:
            count = 0
        if not count:
            raise self._ended()
        return self._parser.feed(self._input[:count].tobytes())

    def needs_read(self) -> bool:
        return self.broken

    def maintain(self) -> None:
        try:
            if self._is_open or self._connect():
                self._write_unwritten()
        except BlockingIOError:
            pass
        except OSError as error:
            raise (self._ended() if self._is_open else _unreachable(error)) from error

    def close(self) -> None:
        # An event loop may hold a duplicate, which would keep the stream open.
        with contextlib.suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)
        self._socket.close()

    def close_inherited(self) -> None:
        self._socket.close()

    def _ended(self) -> HeadraceError:
        return HeadraceError("UNREACHABLE", CLOSED if self._hello is None else HUNG_UP)

    def _look_up_if_named(self, host: str, port: int) -> None:
        """A resolver can block for longer than any timeout, so it gets a thread of its own."""
        family = self._socket.family
        with contextlib.suppress(OSError):
            socket.inet_pton(family, host)
            return

        def look_up() -> None:
            try:
                found = socket.getaddrinfo(host.encode(), port, family, socket.SOCK_STREAM)
                self._target = str(found[0][4][0]), port
            except OSError as error:
                self._target = OSError(f"The name {host!r} was not found: {error}")
            self._wake_thread()

        self._target = None
        try:
            threading.Thread(target=look_up, name="headrace-lookup", daemon=True).start()
        except RuntimeError as error:
            self._target = OSError(f"The name {host!r} could not be looked up: {error}")

    def _connect(self) -> bool:
        """Takes the next step, and returns whether the stream is open."""
        if (target := self._target) is None:
            return False
        if isinstance(target, OSError):
            raise target
        if not self._is_connecting:
            self._is_connecting = True
            code = self._socket.connect_ex(target)
        else:
            code = self._socket.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)
        if code == errno.EAGAIN:
            raise HeadraceError("UNREACHABLE", "It has too many connections waiting.")
        if code not in (0, errno.EINPROGRESS, errno.EINTR):
            raise OSError(code, os.strerror(code))
        with contextlib.suppress(OSError):
            self._socket.getpeername()
            self._is_open = True
        return self._is_open

    def _write(self, data: bytes) -> None:
        if self._unwritten or self.broken:
            self._unwritten.append(memoryview(data))
            self.broken |= len(self._unwritten) > _MAX_UNWRITTEN_FRAMES
            return
        # It stays so if a signal handler raises here, when part of a frame may have left.
        self.broken = True
        try:
            count = self._socket.send(data, _NO_SIGNAL)
        except BlockingIOError:
            count = 0
        except OSError:
            return
        if count < len(data):
            self._unwritten.append(memoryview(data)[count:])
            self._wake_thread()
        self.broken = False

    def _write_unwritten(self) -> None:
        unwritten = self._unwritten
        while unwritten and not self.broken:
            count = self._socket.send(unwritten[0], _NO_SIGNAL)
            if count < len(unwritten[0]):
                unwritten[0] = unwritten[0][count:]
                return
            unwritten.popleft()

    def _on_greeting(self, mechanism: bytes) -> None:
        if mechanism != b"NULL":
            raise HeadraceError("UNAUTHORIZED", f"It wants keys. {KEY_ADVICE}")
        routing_id = secrets.token_hex(16).encode()
        self._write(_zmtp.GREETING[_zmtp.OPENING_BYTES :] + _zmtp.ready_command(routing_id))

    def _on_command(self, name: bytes) -> None:
        if name == b"ERROR":
            raise HeadraceError("UNAUTHORIZED", f"The handshake was refused. {KEY_ADVICE}")
        if name == b"READY" and self._hello is not None:
            hello, self._hello = self._hello, None
            self.send(hello)

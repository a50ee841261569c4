"""The part of ZeroMQ's wire protocol, ZMTP 3.0, that a DEALER without keys needs."""

import struct
from collections.abc import Callable

from .errors import HeadraceError

GREETING = b"\xff\0\0\0\0\0\0\0\x01\x7f\x03\0NULL".ljust(64, b"\0")
# A peer answers this much of a greeting with the whole of its own.
OPENING_BYTES = 11
COMMAND = 0x04
_LONG = 0x02
_LONG_HEADER = struct.Struct(">BQ")
# Above anything that a broker sends.
_MAX_FRAME_BYTES = 1 << 30


def frame(body: bytes, flags: int = 0) -> bytes:
    size = len(body)
    return (_LONG_HEADER.pack(flags | _LONG, size) if size > 0xFF else bytes((flags, size))) + body


def ready_command(routing_id: bytes) -> bytes:
    body = b"\x05READY"
    for name, value in (b"Socket-Type", b"DEALER"), (b"Identity", routing_id):
        body += bytes((len(name),)) + name + len(value).to_bytes(4, "big") + value
    return frame(body, COMMAND)


def _not_a_broker() -> HeadraceError:
    return HeadraceError(
        "PROTOCOL_MISMATCH", "What listens there is not a Headrace broker. Check the hosts setting."
    )


class Parser:
    """Cuts a byte stream into a greeting, commands and frames."""

    def __init__(
        self, on_greeting: Callable[[bytes], None], on_command: Callable[[bytes], None]
    ) -> None:
        """They are given the security mechanism's name, and the command's."""
        # How many more bytes must come before anything is whole.
        self._missing = 0
        self._on_greeting = on_greeting
        self._on_command = on_command
        self._is_greeted = False
        self._partial = bytearray()

    def feed(self, data: bytes) -> list[bytes]:
        """Returns the frames that are now whole."""
        if self._partial:
            self._partial += data
            self._missing -= len(data)
            if self._missing > 0:
                return []
            data = bytes(self._partial)
            self._partial.clear()
        frames: list[bytes] = []
        at, end = 0, len(data)
        if not self._is_greeted:
            if not self._read_greeting(data):
                self._keep(data, 1)
                return frames
            at = len(GREETING)
        while at < end:
            flags = data[at]
            start = at + (9 if flags & _LONG else 2)
            if start > end:
                self._keep(data[at:], start - end)
                break
            size = _LONG_HEADER.unpack_from(data, at)[1] if flags & _LONG else data[at + 1]
            if start + size > end:
                if size > _MAX_FRAME_BYTES:
                    raise _not_a_broker()
                self._keep(data[at:], start + size - end)
                break
            at = start + size
            if not flags & COMMAND:
                frames.append(data[start:at])
            elif size:
                self._on_command(data[start + 1 : at][: data[start]])
        return frames

    def _keep(self, start: bytes, missing: int) -> None:
        self._partial += start
        self._missing = missing

    def _read_greeting(self, data: bytes) -> bool:
        # Another kind of server may never send as much as a whole greeting.
        if data[:1] not in b"\xff" or data[9:10] not in b"\x7f":
            raise _not_a_broker()
        if len(data) >= len(GREETING):
            self._is_greeted = True
            self._on_greeting(data[12:32].rstrip(b"\0"))
        return self._is_greeted

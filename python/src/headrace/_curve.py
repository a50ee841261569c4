"""Connections with keys, through pyzmq. Nothing else imports it."""

import os
import secrets
import select
import struct

import zmq

from ._settings import Endpoint
from ._transport import CLOSED, HUNG_UP, KEY_ADVICE, NOT_LISTENING
from .errors import HeadraceError

# pyzmq's flags are enums, whose operators are slow.
_READABLE, _WRITABLE, _NOBLOCK = int(zmq.POLLIN), int(zmq.POLLOUT), int(zmq.NOBLOCK)
_KEY_FAILURES = (zmq.EVENT_HANDSHAKE_FAILED_AUTH, zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL)
_ENDINGS = (zmq.EVENT_DISCONNECTED, zmq.EVENT_CLOSED, zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL)
_FRAMES_PER_READ = 64

Socket = zmq.Socket[bytes]


def _identity(descriptor: int) -> tuple[int, int] | None:
    try:
        status = os.fstat(descriptor)
    except OSError:
        return None
    return status.st_dev, status.st_ino


class CurveTransport:
    def __init__(self, endpoint: Endpoint) -> None:
        self._endpoint = endpoint
        self._context: zmq.Context[Socket] = zmq.Context()

    def open(self, hello: bytes) -> "CurveConnection":
        return CurveConnection(self._context, self._endpoint, hello)

    def close(self) -> None:
        self._context.term()


class CurveConnection:
    def __init__(self, context: zmq.Context[Socket], endpoint: Endpoint, hello: bytes) -> None:
        self.broken = False
        # Whether the last use of the socket found no input, so that its descriptor will signal.
        self._will_signal = False
        self._hello: bytes | None = hello
        self._stream: tuple[int, tuple[int, int] | None] | None = None
        self._sockets: list[Socket] = []
        try:
            self._open(context, endpoint)
        except zmq.ZMQError as error:
            self.close()
            raise HeadraceError("UNREACHABLE", str(error)) from error
        # Edge-triggered: they signal only after `_has_input` or `maintain` has found nothing more.
        self._data_descriptor = self._dealer.fileno()
        self._monitor_descriptor = self._monitor.fileno()

    def fileno(self) -> int:
        return self._data_descriptor

    def poll_events(self, reads: bool) -> dict[int, int]:
        data = {self._data_descriptor: select.POLLIN} if reads else {}
        return {self._monitor_descriptor: select.POLLIN, **data}

    def send(self, frame: bytes) -> None:
        self._will_signal = False
        try:
            self._dealer.send(frame, _NOBLOCK)
        except zmq.Again:
            self.broken = True

    def read(self) -> list[bytes] | None:
        frames: list[bytes] = []
        while len(frames) < _FRAMES_PER_READ and self._has_input():
            frames.append(self._dealer.recv(_NOBLOCK))
        return frames or None

    def needs_read(self) -> bool:
        # A send can consume the signal for a frame that has come.
        return (not self._will_signal and self._has_input()) or self.broken

    def maintain(self) -> None:
        while int(self._monitor.get(zmq.EVENTS)) & _READABLE:
            event, value = struct.unpack("=HI", self._monitor.recv_multipart()[0])
            if event == zmq.EVENT_CONNECTED:
                self._stream = value, _identity(value)
            elif event in _KEY_FAILURES:
                raise HeadraceError("UNAUTHORIZED", f"The handshake was refused. {KEY_ADVICE}")
            elif event in _ENDINGS:
                raise HeadraceError("UNREACHABLE", self._explain_ending())

    def close(self) -> None:
        # A monitor whose reader has gone would block libzmq's thread.
        if len(self._sockets) == 2:
            self._dealer.disable_monitor()
        for socket in self._sockets:
            socket.close(linger=0)

    def close_inherited(self) -> None:
        stream, self._stream = self._stream, None
        if stream and stream[1] and _identity(stream[0]) == stream[1]:
            os.close(stream[0])

    def _has_input(self) -> bool:
        events = int(self._dealer.get(zmq.EVENTS))
        if self._hello is not None and events & _WRITABLE:
            hello, self._hello = self._hello, None
            self.send(hello)
            return self._has_input()
        self._will_signal = not events & _READABLE
        return not self._will_signal

    def _open(self, context: zmq.Context[Socket], endpoint: Endpoint) -> None:
        dealer = self._dealer = context.socket(zmq.DEALER)
        self._sockets.append(dealer)
        dealer.set(zmq.ROUTING_ID, secrets.token_hex(16).encode())
        # The link resends by sequence number, so libzmq must keep and retry nothing.
        dealer.set(zmq.IMMEDIATE, 1)
        dealer.set(zmq.RECONNECT_IVL, -1)
        # Each side's window of unconfirmed batches is the bound.
        dealer.set(zmq.SNDHWM, 0)
        dealer.set(zmq.RCVHWM, 0)
        dealer.set(zmq.IPV6, int(endpoint.url.startswith("tcp://[")))
        options = (zmq.CURVE_SERVERKEY, zmq.CURVE_PUBLICKEY, zmq.CURVE_SECRETKEY)
        for option, key in zip(options, endpoint.keys, strict=True):
            dealer.set(option, key)
        self._monitor = context.socket(zmq.PAIR)
        self._sockets.append(self._monitor)
        address = f"inproc://monitor-{secrets.token_hex(8)}"
        dealer.monitor(address)
        self._monitor.connect(address)
        dealer.connect(endpoint.url)

    def _explain_ending(self) -> str:
        if self._stream is None:
            return NOT_LISTENING
        return CLOSED if self._hello is None else HUNG_UP

"""Keeps a connection to the broker: the handshake, the broker's sequence, pings and retries."""

import hashlib
import math
import random
import secrets
from collections.abc import Sequence
from typing import Protocol

import zmq

from ._connection import Connection, Socket
from ._settings import Endpoint
from ._wire import PROTOCOL_VERSION, IncomingBatch, Welcome, write_batch, write_hello
from .errors import HeadraceError

_IDLE_PING_S = 2.0
_UNANSWERED_S = 3.0
# The wait doubles each time, since a slow path may only be busy with a large frame.
_MAX_UNANSWERED_S = 24.0
_FIRST_RETRY_S = 0.004
# Well inside the grace period, so that a short break is always resumed.
_MAX_RETRY_S = 0.4
# Two machines' clocks may run apart by this fraction.
_MAX_DRIFT = 0.0005
_FRAMES_PER_READ = 64


class Listener(Protocol):
    def link_up(self, resumed: bool) -> None: ...
    def link_down(self, cause: HeadraceError, was_up: bool) -> None: ...
    def link_batch(self, batch: IncomingBatch, is_new: bool, now: float) -> None: ...


class Link:
    def __init__(self, endpoint: Endpoint, listener: Listener) -> None:
        self._token = secrets.token_bytes(32)
        self.client_id = hashlib.sha256(self._token).hexdigest()[:24]
        self.endpoint = endpoint
        self.connection: Connection | None = None
        self.connected = False
        # Until a broker has sent its limits, only the memory that waiting sends take is limited.
        self.welcome = Welcome(PROTOCOL_VERSION, 0, 64 << 20, 64 << 20, 30_000)
        self.failure: HeadraceError | None = None
        # Whether the last `read` took all that had come.
        self.has_read_all = True
        self.pending_pong = 0.0
        self.retry_at = 0.0
        self._listener = listener
        self._retry_s = _FIRST_RETRY_S
        self._attempts = self._pings = 0
        self._received = 0.0
        # Counted in ticks and not by the clock, so that a paused process does not blame the broker.
        self._since_received_s = self._since_sent_s = 0.0
        self._unanswered_s: float | None = None
        self._ping_timeout_s = _UNANSWERED_S
        self._clock_offset = math.inf
        self._observed_at = 0.0

    def to_local(self, broker_ms: float) -> float:
        """Turns a time of the broker's into one of `time.monotonic`."""
        return broker_ms / 1000 + self._clock_offset

    def connect(self, context: zmq.Context[Socket], now: float) -> None:
        self._attempts += 1
        self._unanswered_s = 0.0
        hello = write_hello(self._token, self.welcome.link, self._attempts, self._received)
        try:
            self.connection = Connection(context, self.endpoint, hello)
            self.connection.check()
        except HeadraceError as error:
            self._drop(error, now)

    def transmit(
        self,
        sequence: int,
        ping: bool,
        ops: Sequence[bytes] = (),
        names: bytes = b"",
        lengths: Sequence[int] = (),
        bodies: bytes = b"",
    ) -> bytes:
        """Sends a batch, or with sequence 0 only the counters. A ping is answered at once."""
        if ping:
            self._pings += 1
            self._unanswered_s = self._unanswered_s or 0.0
        counters = (sequence, self._received, self._pings if ping else 0, self.pending_pong)
        frame = write_batch(*counters, ops, names, lengths, bodies)
        self.pending_pong = 0.0
        self.send(frame)
        return frame

    def send(self, frame: bytes) -> None:
        self._since_sent_s = 0.0
        # Nothing may follow a frame that was not taken, or the broker would see a gap.
        if self.connection and not self.connection.broken:
            self.connection.send(frame)

    def needs_read(self) -> bool:
        """Must follow every send, which can consume the signal for a frame that has come."""
        if (connection := self.connection) is None:
            return False
        return (not connection.will_signal and connection.has_input()) or connection.broken

    def read(self, now: float, monitor_signalled: bool) -> None:
        if (connection := self.connection) is None:
            return
        try:
            for _ in range(_FRAMES_PER_READ):
                self.has_read_all = not connection.has_input()
                if self.has_read_all:
                    break
                self._accept(IncomingBatch(connection.receive()), now)
            if monitor_signalled:
                connection.check()
            if connection.broken:
                raise HeadraceError("UNREACHABLE", "The connection was closed.")
        except HeadraceError as error:
            self._drop(error, now)

    def tick(self, elapsed_s: float, now: float) -> None:
        if self.connection is None:
            return
        self._since_received_s += elapsed_s
        self._since_sent_s += elapsed_s
        if self._unanswered_s is not None:
            self._unanswered_s += elapsed_s
            limit_s = self._ping_timeout_s if self.connected else _UNANSWERED_S
            if self._unanswered_s > limit_s:
                if self.connected:
                    self._ping_timeout_s = min(_MAX_UNANSWERED_S, 2 * limit_s)
                self._drop(HeadraceError("UNREACHABLE", f"No answer came for {limit_s:g} s."), now)
        idle_s = min(_IDLE_PING_S, self.welcome.silence_ms / 4000)
        if self.connected and max(self._since_received_s, self._since_sent_s) >= idle_s:
            self.transmit(0, True)

    def disconnect(self) -> None:
        connection, self.connection = self.connection, None
        self.connected = False
        if connection:
            connection.close()

    def _accept(self, batch: IncomingBatch, now: float) -> None:
        if batch.goodbye:
            raise batch.goodbye
        if not self.connected:
            self._accept_welcome(batch, now)
            return
        self._note_received(batch, now)
        if batch.sequence > self._received + 1:
            raise HeadraceError("PROTOCOL_MISMATCH", "A batch from the broker is missing.")
        is_new = batch.sequence > self._received
        if is_new:
            self._received = batch.sequence
        if batch.ping > self.pending_pong:
            self.pending_pong = batch.ping
        if batch.pong == self._pings:
            self._ping_timeout_s = _UNANSWERED_S
        # Here, and not at the welcome: a link that the broker keeps closing must back off too.
        self._retry_s = _FIRST_RETRY_S
        self._listener.link_batch(batch, is_new, now)

    def _accept_welcome(self, batch: IncomingBatch, now: float) -> None:
        if batch.welcome is None or batch.welcome.version != PROTOCOL_VERSION:
            reason = f"The broker does not speak protocol version {PROTOCOL_VERSION}."
            raise HeadraceError("PROTOCOL_MISMATCH", reason)
        resumed = batch.welcome.link == self.welcome.link
        if not resumed:
            self._received = self.pending_pong = 0.0
            self._clock_offset = math.inf
        self._note_received(batch, now)
        self.welcome = batch.welcome
        self.connected = True
        self.failure = None
        self._listener.link_up(resumed)

    def _note_received(self, batch: IncomingBatch, now: float) -> None:
        self._since_received_s = 0.0
        self._unanswered_s = None
        # The quickest frame gives the offset, so a message that sat in a socket expires on time.
        allowed = self._clock_offset + (now - self._observed_at) * _MAX_DRIFT
        self._clock_offset = min(allowed, now - batch.clock_ms / 1000)
        self._observed_at = now

    def _drop(self, cause: HeadraceError, now: float) -> None:
        was_up = self.connected
        self.disconnect()
        self.failure = cause
        # Jitter keeps the clients of a restarted broker from arriving all at once. The shared
        # generator is not used, since the application may have seeded it.
        self.retry_at = now + self._retry_s * random.SystemRandom().uniform(0.5, 1)
        self._retry_s = min(_MAX_RETRY_S, 2 * self._retry_s)
        self._listener.link_down(cause, was_up)

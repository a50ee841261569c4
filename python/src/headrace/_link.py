"""Keeps a connection to the broker: the handshake, the broker's sequence, pings and retries."""

import hashlib
import math
import random
import secrets
from collections.abc import Callable, Sequence
from typing import Protocol

from . import _ops
from ._clocks import Arrival, BrokerClock, monotonic
from ._plain import PlainTransport
from ._settings import Endpoint
from ._transport import CLOSED, Connection, Transport
from ._wire import PROTOCOL_VERSION, IncomingBatch, Welcome, write_hello
from .errors import HeadraceError

_IDLE_PING_S = 2.0
_UNANSWERED_S = 3.0
# The wait doubles each time, since the path may only be slow, or busy with a large frame.
_MAX_UNANSWERED_S = 24.0
_FIRST_RETRY_S = 0.004
_MAX_RETRY_S = 0.4


class Listener(Protocol):
    def link_up(self, resumed: bool) -> None: ...
    def link_down(self, cause: HeadraceError, was_up: bool) -> None: ...
    def link_batch(self, batch: IncomingBatch, is_new: bool, arrival: Arrival) -> None: ...
    def link_clock_checked(self) -> None: ...


def transport_for(endpoint: Endpoint, wake_thread: Callable[[], None]) -> Transport:
    if not endpoint.keys:
        return PlainTransport(endpoint, wake_thread)
    # Only keys need pyzmq.
    from ._curve import CurveTransport

    return CurveTransport(endpoint)


def _answer_timeout(wanted_s: float) -> float:
    return min(_MAX_UNANSWERED_S, max(_UNANSWERED_S, wanted_s))


class Link:
    def __init__(self, endpoint: Endpoint, listener: Listener, timeout_s: float) -> None:
        self._token = secrets.token_bytes(32)
        self.client_id = hashlib.sha256(self._token).hexdigest()[:24]
        self.endpoint = endpoint
        self.connection: Connection | None = None
        self.connected = False
        # Until a broker has sent its limits, only the memory that waiting sends take is limited.
        self.welcome = Welcome(PROTOCOL_VERSION, 0, 64 << 20, 64 << 20, 30_000, 0)
        self.failure: HeadraceError | None = None
        self.pending_pong = 0.0
        self.retry_at = 0.0
        self.clock = BrokerClock()
        self._listener = listener
        self._retry_s = _FIRST_RETRY_S
        self._attempts = self._pings = 0
        self._received = 0.0
        # Counted in ticks and not by the clock, so that a paused process does not blame the broker.
        self._since_received_s = self._since_sent_s = 0.0
        self._unanswered_s: float | None = None
        self._ping_timeout_s = _UNANSWERED_S
        self._hello_timeout_s = _answer_timeout(timeout_s)
        self._grace_ends_at = -math.inf
        # The oldest unanswered ping on this connection, and when it left. Number 0 is the hello.
        self._timed_ping: tuple[int, float] | None = None

    def connect(self, transport: Transport, now: float) -> None:
        self._attempts += 1
        self._unanswered_s = 0.0
        self._timed_ping = 0, now
        hello = write_hello(self._token, self.welcome.link, self._attempts, self._received)
        try:
            self.connection = transport.open(hello)
        except HeadraceError as error:
            self._drop(error, now)

    def transmit(self, sequence: int, ping: bool, ops: Sequence[_ops.Operation] = ()) -> bytes:
        """Sends a batch, or with sequence 0 only the counters. A ping is answered at once."""
        if ping:
            self._pings += 1
            self._unanswered_s = self._unanswered_s or 0.0
            self._timed_ping = self._timed_ping or (self._pings, monotonic())
        counters = (sequence, self._received, self._pings if ping else 0, self.pending_pong)
        frame = _ops.write(counters, ops)
        self.pending_pong = 0.0
        self.send(frame)
        return frame

    def send(self, frame: bytes) -> None:
        self._since_sent_s = 0.0
        # Nothing may follow a frame that was not taken, or the broker would see a gap.
        if self.connection and not self.connection.broken:
            self.connection.send(frame)

    def needs_read(self) -> bool:
        """Must follow every send and read. If true, the session's thread must not sleep."""
        return self.connection is not None and self.connection.needs_read()

    def read(self) -> bool:
        """Returns whether there was any input."""
        if (connection := self.connection) is None:
            return False
        try:
            frames = connection.read()
            for frame in frames or ():
                # The time is read anew, since the process may have been paused in this loop.
                self._accept(IncomingBatch(frame), monotonic())
            if connection.broken:
                raise HeadraceError("UNREACHABLE", CLOSED)
        except HeadraceError as error:
            self._drop(error, monotonic())
            return False
        except BaseException:
            # A signal handler raised, and input that was taken from the socket may be lost.
            self.disconnect()
            raise
        return frames is not None

    def maintain(self, now: float) -> None:
        try:
            if self.connection:
                self.connection.maintain()
        except HeadraceError as error:
            self._drop(error, now)

    def tick(self, elapsed_s: float, now: float) -> None:
        if self.connection is None:
            return
        self._since_received_s += elapsed_s
        self._since_sent_s += elapsed_s
        if self._unanswered_s is not None:
            self._unanswered_s += elapsed_s
            limit_s = self._ping_timeout_s if self.connected else self._hello_timeout_s
            if self._unanswered_s > limit_s:
                if self.connected:
                    self._ping_timeout_s = _answer_timeout(2 * limit_s)
                else:
                    self._hello_timeout_s = _answer_timeout(2 * limit_s)
                self._drop(HeadraceError("UNREACHABLE", f"No answer came for {limit_s:g} s."), now)
        idle_s = min(_IDLE_PING_S, self.welcome.silence_ms / 4000)
        if self.connected and max(self._since_received_s, self._since_sent_s) >= idle_s:
            self.transmit(0, True)

    def check_clock(self) -> None:
        """Pings, if an expiry is in doubt and no answer is on its way."""
        if self.clock.needs_check and self.connected and not self._timed_ping:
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
        arrival = self._note_received(batch, now)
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
        self._listener.link_batch(batch, is_new, arrival)

    def _accept_welcome(self, batch: IncomingBatch, now: float) -> None:
        if batch.welcome is None or batch.welcome.version != PROTOCOL_VERSION:
            reason = f"The broker does not speak protocol version {PROTOCOL_VERSION}."
            raise HeadraceError("PROTOCOL_MISMATCH", reason)
        resumed = batch.welcome.link == self.welcome.link
        if not resumed:
            self._received = self.pending_pong = 0.0
            self.clock.retire()
            self.clock = BrokerClock()
        self._hello_timeout_s = _answer_timeout(2 * (self._unanswered_s or 0))
        self._note_received(batch, now)
        self.welcome = batch.welcome
        self.connected = True
        self.failure = None
        self._listener.link_up(resumed)

    def _note_received(self, batch: IncomingBatch, now: float) -> Arrival:
        self._since_received_s = 0.0
        self._unanswered_s = None
        clock, broker_time = self.clock, batch.clock_ms / 1000
        if (ping := self._timed_ping) and batch.pong >= ping[0]:
            self._timed_ping = None
            clock.observe_answer(broker_time, ping[1])
            if clock.needs_check:
                clock.needs_check = False
                self._listener.link_clock_checked()
        return Arrival(clock, broker_time, now)

    def _drop(self, cause: HeadraceError, now: float) -> None:
        was_up = self.connected
        self.disconnect()
        self.failure = cause
        if was_up:
            self._grace_ends_at = now + self.welcome.grace_ms / 1000
        self.retry_at = now + self._next_retry_s(now)
        self._listener.link_down(cause, was_up)

    def _next_retry_s(self, now: float) -> float:
        delay_s = self._retry_s
        self._retry_s = min(_MAX_RETRY_S, 2 * delay_s)
        # Attempts close in on the end of the grace period, so that all of it counts.
        if (left_s := self._grace_ends_at - now) > 0:
            delay_s = min(delay_s, max(_FIRST_RETRY_S, left_s / 2))
        # Jitter keeps the clients of a restarted broker from arriving all at once. The shared
        # generator is not used, since the application may have seeded it.
        return delay_s * random.SystemRandom().uniform(0.5, 1)

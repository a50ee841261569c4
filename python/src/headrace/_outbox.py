"""Gathers ops into batches, and keeps each until the broker has confirmed it."""

from collections import deque
from dataclasses import dataclass

from ._generated.OpKind import OpKind
from ._link import Link
from ._ops import Operation
from ._wakeups import Signal
from .errors import HeadraceError

_BATCH_BYTES = 96 * 1024
_BATCH_OPS = 4096
# What may be on the wire unconfirmed. The rest stays queued, where it can still be cancelled.
_WINDOW_BYTES = 4 << 20
_WINDOW_BATCHES = 512
# Batches that nobody awaits are confirmed along with other traffic, or asked for this often.
_CONFIRM_AFTER_BATCHES = 64


@dataclass(slots=True)
class _SentBatch:
    frame: bytes
    first_ticket: int
    ops: list[Operation]
    awaited: bool


class Outbox:
    def __init__(self, link: Link, timeout_s: float, woken: list[Signal]) -> None:
        self.unsent: deque[Operation] = deque()
        self.awaited_batches = 0
        self._link = link
        self._timeout_s = timeout_s
        self._woken = woken
        self._sent: deque[_SentBatch] = deque()
        self._deferred: dict[int, Operation] = {}
        self._open_bytes = self._window_bytes = 0
        self._confirmed = self._next_ticket = 0
        self._progressed_at = 0.0

    @property
    def is_drained(self) -> bool:
        """Whether no caller's op is open."""
        return self._open_bytes == 0

    def add(self, op: Operation) -> None:
        """Queues a caller's op."""
        if error := self._oversized(op):
            raise error
        size, limit = op.size(), self._link.welcome.max_outbox_bytes
        if self._open_bytes and self._open_bytes + size > limit:
            raise HeadraceError(
                "OUTBOX_FULL",
                f"This process has {limit} bytes unconfirmed, which is the broker's "
                "maxOutboxBytes. Await sends before making more.",
            )
        op.charged = size
        self._open_bytes += size
        self.unsent.append(op)

    def transmit(self, own_ops: list[Operation]) -> None:
        """Sends the client's own ops, which are never queued, and then all that has room."""
        unsent = self.unsent
        # The usual case, one awaited call, needs no gathering.
        if len(unsent) == 1 and not own_ops and self._has_room() and self._may_leave(unsent[0]):
            self._seal_batch([unsent.pop()], True)
            return
        ops: list[Operation] = []
        size, awaited = 0, False
        own = deque(own_ops)
        while own or (unsent and self._has_room()):
            op = (own or unsent).popleft()
            if self._may_leave(op):
                ops.append(op)
                size += op.size()
                if op.signal:
                    awaited = True
                if size >= _BATCH_BYTES or len(ops) == _BATCH_OPS:
                    self._seal_batch(ops, awaited)
                    ops, size, awaited = [], 0, False
        if ops:
            self._seal_batch(ops, awaited)

    def waiting(self, ticket: int, messages_done: int, now: float) -> None:
        if (op := self._find(ticket)) is None:
            return
        if op.body is not None and messages_done:
            self.answer(ticket)
        else:
            op.deferred, op.since = True, now
            self._deferred[ticket] = op

    def answer(self, ticket: int, error: HeadraceError | None = None, report: bytes = b"") -> None:
        if op := self._find(ticket):
            self._deferred.pop(ticket, None)
            op.report = report
            self._finish(op, error)

    def confirm(self, sequence: float, now: float) -> None:
        while self._sent and self._confirmed < sequence:
            batch = self._sent.popleft()
            self._confirmed += 1
            self._window_bytes -= len(batch.frame)
            self._progressed_at = now
            if batch.awaited:
                self.awaited_batches -= 1
                for op in batch.ops:
                    if not op.deferred:
                        self._finish(op)

    def resume(self) -> None:
        """The same link has a new connection. The broker skips what it already has."""
        for batch in self._sent:
            self._link.send(batch.frame)
        self._link.transmit(0, True)

    def restart(self, cause: str = "The link to the broker ended.") -> None:
        """Gives up on all that was sent."""
        for op in [*(op for batch in self._sent for op in batch.ops), *self._deferred.values()]:
            self._finish(op, _outcome_unknown(cause))
        self._sent.clear()
        self._deferred.clear()
        self._window_bytes = self._confirmed = self._next_ticket = self.awaited_batches = 0

    def refuse_unsent(self, code: str, cause: str) -> None:
        while self.unsent:
            self._finish(self.unsent.popleft(), _never_sent(code, cause))

    def finish_route_waits(self) -> None:
        """There is no broker to wait for. A link announces itself when it is made."""
        for op in self.unsent:
            if op.kind == OpKind.Announce:
                self._finish(op)

    def cancel(self, op: Operation) -> None:
        """Nobody awaits the op any more, so it gives back its room at once."""
        self._finish(op)
        if op.body:
            op.body = b""

    def excuse_pause(self, pause_s: float, now: float) -> None:
        """This process did not run for a while, which counts towards no timeout."""
        self._progressed_at = min(now, self._progressed_at + pause_s)
        for op in self._open_ops():
            op.since = min(now, op.since + pause_s)

    def count_open_calls(self) -> int:
        return sum(1 for op in self._open_ops() if op.signal and not op.signal.cancelled())

    def tick(self, now: float) -> None:
        if self._sent and self._link.connected:
            self._link.transmit(0, True)
        cutoff = now - self._timeout_s
        failure = self._link.failure
        cause = f"The broker at {self._link.endpoint.url} did not answer for {self._timeout_s:g} s."
        cause += f" {failure.message}" if failure else ""
        for ticket, op in list(self._deferred.items()):
            if op.since < cutoff:
                self.answer(ticket, _outcome_unknown(cause))
        # A long queue that moves is no timeout.
        if self._progressed_at >= cutoff:
            return
        while self.unsent and self.unsent[0].since < cutoff:
            self._finish(self.unsent.popleft(), _never_sent("TIMEOUT", cause))
        for batch in self._sent:
            for op in batch.ops:
                if op.signal and op.since < cutoff:
                    self._finish(op, _outcome_unknown(cause))

    def _open_ops(self) -> set[Operation]:
        sent = (op for batch in self._sent for op in batch.ops)
        return {op for op in (*self.unsent, *sent, *self._deferred.values()) if not op.finished}

    def _may_leave(self, op: Operation) -> bool:
        """Finishes an op that may not."""
        if op.signal and op.signal.cancelled():
            self._finish(op)
        elif error := self._oversized(op):
            self._finish(op, error)
        return not op.finished

    def _has_room(self) -> bool:
        return self._window_bytes < _WINDOW_BYTES and len(self._sent) < _WINDOW_BATCHES

    def _oversized(self, op: Operation) -> HeadraceError | None:
        limit = self._link.welcome.max_message_bytes
        if op.body is None or len(op.body) <= limit:
            return None
        return HeadraceError(
            "MESSAGE_TOO_LARGE",
            f"The message is {len(op.body)} bytes, over the limit of {limit}. "
            "Send less, or raise the broker's maxMessageBytes.",
        )

    def _seal_batch(self, ops: list[Operation], awaited: bool) -> None:
        sequence = self._confirmed + len(self._sent) + 1
        ping = awaited or sequence % _CONFIRM_AFTER_BATCHES == 0
        frame = self._link.transmit(sequence, ping, ops)
        self._sent.append(_SentBatch(frame, self._next_ticket, ops, awaited))
        self._next_ticket += len(ops)
        self._window_bytes += len(frame)
        self.awaited_batches += awaited

    def _find(self, ticket: int) -> Operation | None:
        for batch in self._sent:
            if 0 <= ticket - batch.first_ticket < len(batch.ops):
                return batch.ops[ticket - batch.first_ticket]
        return self._deferred.get(ticket)

    def _finish(self, op: Operation, error: HeadraceError | None = None) -> None:
        if op.finished:
            return
        op.finished, op.error = True, error
        if op.signal:
            self._open_bytes -= op.charged
            self._woken.append(op.signal)
        elif error and op.on_error:
            op.on_error(error)


def _outcome_unknown(cause: str) -> HeadraceError:
    return HeadraceError("OUTCOME_UNKNOWN", f"{cause} This had left, and may have taken effect.")


def _never_sent(code: str, cause: str) -> HeadraceError:
    return HeadraceError(code, f"{cause} This never left, and is safe to retry.")

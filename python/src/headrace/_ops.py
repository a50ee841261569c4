"""Gives the wire's general fields each op's own names. docs/protocol.md explains the ops.

No other module reads or writes `mode`, `other`, `amount`, `extra` or `number`. The constructors
pass them by position, which is faster than by keyword.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ._clocks import Arrival
from ._generated.OpKind import OpKind
from ._generated.Outcome import Outcome
from ._wakeups import Signal
from ._wire import OP, PACKED, Counters, IncomingBatch, error_from, write_batch, write_lone_message
from .errors import HeadraceError

OnError = Callable[[HeadraceError], None]
# A body, when it expires on the broker's clock, and how it came.
Delivery = tuple[bytes | None, float, Arrival]


@dataclass(slots=True, eq=False)
class Operation:
    kind: int
    name: bytes = b""
    body: bytes | None = None
    ms: float = 0
    amount: int = 0
    other: bytes = b""
    id: int = 0
    number: float = 0
    mode: int = 0
    # A caller's op has a signal. The client's own may have `on_error`.
    signal: Signal | None = None
    on_error: OnError | None = None
    # What a caller's op takes of the outbox's room.
    charged: int = 0
    since: float = 0
    deferred: bool = False
    finished: bool = False
    error: HeadraceError | None = None
    report: bytes = b""

    def size(self) -> int:
        return OP.size + len(self.name) + len(self.other) + len(self.body or b"")


def send(channel: bytes, body: bytes, *, ttl_ms: float, capacity: int) -> Operation:
    return Operation(OpKind.Send, channel, body, ttl_ms, capacity)


def group_send(group: bytes, body: bytes, *, ttl_ms: float) -> Operation:
    """Asks to be told of members that miss it."""
    return Operation(OpKind.GroupSend, group, body, ttl_ms, 1)


def group_add(group: bytes, channel: bytes, *, ttl_ms: float, capacity: int) -> Operation:
    return Operation(OpKind.GroupAdd, group, None, ttl_ms, capacity, channel)


def group_discard(group: bytes, channel: bytes) -> Operation:
    return Operation(OpKind.GroupDiscard, group, None, 0, 0, channel)


def group_restore(
    group: bytes, channel: bytes, *, ttl_ms: float, capacity: int, on_error: OnError
) -> Operation:
    """A `ttl_ms` of 0 means the broker's `groupTtlMs`."""
    return Operation(OpKind.GroupRestore, group, None, ttl_ms, capacity, channel, on_error=on_error)


def group_members(group: bytes) -> Operation:
    return Operation(OpKind.GroupMembers, group)


def list_groups(pattern: bytes, *, rows: int) -> Operation:
    return Operation(OpKind.ListGroups, pattern, amount=rows)


def list_channels(pattern: bytes, *, rows: int) -> Operation:
    return Operation(OpKind.ListChannels, pattern, amount=rows)


def noted(*, serial: float) -> Operation:
    return Operation(OpKind.Noted, b"", None, 0, 0, b"", 0, serial)


def subscribe(subscription_id: int, channel: bytes, *, credit: int, on_error: OnError) -> Operation:
    return Operation(
        OpKind.Subscribe, channel, id=subscription_id, number=credit, on_error=on_error
    )


def credit(subscription_id: int, *, credit: int) -> Operation:
    return Operation(OpKind.Credit, b"", None, 0, 0, b"", subscription_id, credit)


def settle(
    subscription_id: int, *, first_delivery: int, count: int, outcome: int = Outcome.Consumed
) -> Operation:
    return Operation(
        OpKind.Settle, b"", None, 0, count, b"", subscription_id, first_delivery, outcome
    )


def extend_settle(op: Operation, *, delivery: int, outcome: int) -> bool:
    """Adds a delivery to an unsent Settle, if it comes next and has the same outcome."""
    if op.mode != outcome or op.number + op.amount != delivery:
        return False
    op.amount += 1
    return True


def unsubscribe(subscription_id: int, *, first_unseen: int, on_error: OnError) -> Operation:
    return Operation(OpKind.Unsubscribe, id=subscription_id, number=first_unseen, on_error=on_error)


def purge_all(pattern: bytes) -> Operation:
    return Operation(OpKind.PurgeAll, pattern)


def announce() -> Operation:
    return Operation(OpKind.Announce)


def close() -> Operation:
    return Operation(OpKind.Close)


def write(counters: Counters, ops: Sequence[Operation]) -> bytes:
    """Returns the batch's frame."""
    # Only `send` and `group_send` make an op with a body, and they set no other field.
    if len(ops) == 1 and (body := (op := ops[0]).body) is not None:
        return write_lone_message(counters, op.kind, op.amount, op.ms, op.name, body)
    packed: list[bytes] = []
    names: list[bytes] = []
    lengths: list[int] = []
    bodies: list[bytes] = []
    for op in ops:
        name, other, body = op.name, op.other, op.body
        head = (op.kind, op.mode, len(name), len(other), op.id, len(bodies), body is not None)
        packed.append(OP.pack(*head, op.amount, 0, op.number, op.ms))
        names += name, other
        if body is not None:
            lengths.append(len(body) | PACKED)
            bodies.append(body)
    return write_batch(*counters, packed, b"".join(names), lengths, b"".join(bodies))


class Reader(NamedTuple):
    """Calls one function for each op from the broker, so that no object is made for it."""

    on_deliver: Callable[[int, list[Delivery], float], None]  # subscription id, messages, now
    on_purged: Callable[[int], None]  # subscription id
    on_joined: Callable[[bytes, bytes, float, float, int], None]  # as on_left, expiry, capacity
    on_left: Callable[[bytes, bytes, float], None]  # group, channel, serial
    on_missed: Callable[[bytes, int, float], None]  # group, copies, now
    on_waiting: Callable[[int, int, float], None]  # ticket, messages done, now
    on_answer: Callable[[int, HeadraceError | None, bytes], None]  # ticket, refusal, report

    def read(self, batch: IncomingBatch, arrival: Arrival) -> None:
        deliver, deliver_kind, now = self.on_deliver, OpKind.Deliver, arrival.at
        # A group's members share one run of messages.
        runs: dict[tuple[int, int, float], list[Delivery]] = {}
        names_end = 0
        for kind, mode, name_size, other_size, id, first, count, amount, _, number, ms in batch.ops:
            names_end += name_size + other_size
            if kind == deliver_kind:
                if (run := runs.get((first, count, ms))) is None:
                    run = runs[first, count, ms] = []
                    for at in range(first, first + count):
                        run.append((batch.payload(at), ms / 1000, arrival))
                deliver(id, run, now)
            elif kind in (OpKind.Joined, OpKind.Left):
                other_at = names_end - other_size
                group = batch.names[other_at - name_size : other_at]
                channel = batch.names[other_at:names_end]
                if kind == OpKind.Joined:
                    self.on_joined(group, channel, number, ms / 1000 + arrival.own_offset, amount)
                else:
                    self.on_left(group, channel, number)
            elif kind == OpKind.Missed:
                self.on_missed(batch.names[names_end - name_size : names_end], int(number), now)
            elif kind == OpKind.Purged:
                self.on_purged(id)
            elif kind == OpKind.Waiting:
                self.on_waiting(int(number), amount, now)
            elif kind in (OpKind.Refused, OpKind.Result):
                body = batch.bodies[first] if count else b""
                error = error_from(mode, body) if kind == OpKind.Refused else None
                self.on_answer(int(number), error, body)

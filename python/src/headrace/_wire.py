"""Batches. The FlatBuffers runtime is too slow for every frame, so it only does the rare parts."""

import functools
import re
import struct
from collections.abc import Callable, Sequence
from operator import itemgetter
from typing import Any, NamedTuple

import flatbuffers

from ._generated import Batch, Hello, Report
from ._generated.Code import Code
from .errors import HeadraceError

PROTOCOL_VERSION = 1
IDENTIFIER = b"HDRC"
PACKED = 1 << 31
ANNOTATED = 1 << 30
SIZE_MASK = ANNOTATED - 1

# kind, mode, name_size, other_size, id, first, count, amount, extra, number, ms
OP = struct.Struct("<4B5I2d")
OpFields = tuple[int, int, int, int, int, int, int, int, int, float, float]
# sequence, received, ping, pong
Counters = tuple[float, float, float, float]

_UINT = struct.Struct("<I")
_INT = struct.Struct("<i")
_ROOT = struct.Struct("<I4s")
# A batch's fields: five counters, and the offsets of four columns and three tables.
_FIELD_FORMATS = "dddddIIIIIII"
_ABSENT = (0,)

# A written batch has its table at 36, its column offsets at 72 and its first op, aligned, at 96.
_PREAMBLE = struct.pack("<I4s11H6xi", 36, IDENTIFIER, 22, 52, 4, 12, 20, 28, 0, 36, 40, 44, 48, 28)
_HEAD = struct.Struct("<40s4d4I4xI")
_OPS_OFFSET = 92 - 72
_LONE_LENGTHS_OFFSET = 96 + OP.size - 80
_LONE_NAMES_OFFSET = 96 + OP.size + 8 - 76

_CODES = {number: name for name, number in vars(Code).items() if name.isupper()}
# The broker's advice names methods and options that only Node's client has.
_ADVICE = (
    (
        re.compile(r"Consume faster.*"),
        "Receive faster, or raise capacity, channel_capacity or the broker's own limit.",
    ),
    (
        re.compile(r"Make your own with newChannel\(\)\."),
        "Only the layer and process whose new_channel() named it can receive, until close().",
    ),
)
# The generated readers check nothing, and fail in these ways.
_MALFORMED = (struct.error, IndexError, TypeError, ValueError)


class Welcome(NamedTuple):
    version: int
    link: float
    max_message_bytes: int
    max_outbox_bytes: int
    silence_ms: int
    grace_ms: int


def error_from(code: int, reason: bytes) -> HeadraceError:
    text = reason.decode(errors="replace")
    for node_advice, advice in _ADVICE:
        text = node_advice.sub(advice, text)
    return HeadraceError(_CODES.get(code, "PROTOCOL_MISMATCH"), text)


def _bad_batch(problem: object) -> HeadraceError:
    return HeadraceError("PROTOCOL_MISMATCH", f"The broker sent a bad batch: {problem}.")


def write_batch(
    sequence: float,
    received: float,
    ping: float,
    pong: float,
    ops: Sequence[bytes] = (),
    names: bytes = b"",
    lengths: Sequence[int] = (),
    bodies: bytes = b"",
) -> bytes:
    """Each of `ops` is packed with `OP`."""
    lengths_at = 96 + OP.size * len(ops)
    names_at = lengths_at + 4 + 4 * len(lengths)
    padding = -len(names) % 4
    bodies_at = names_at + 4 + len(names) + padding
    offsets = (_OPS_OFFSET, names_at - 76, lengths_at - 80, bodies_at - 84)
    return b"".join(
        (
            _HEAD.pack(_PREAMBLE, sequence, received, ping, pong, *offsets, len(ops)),
            *ops,
            struct.pack(f"<{len(lengths) + 2}I", len(lengths), *lengths, len(names)),
            names,
            bytes(padding),
            _UINT.pack(len(bodies)),
            bodies,
        )
    )


@functools.cache
def _lone_message_layout(name_size: int) -> tuple[struct.Struct, int]:
    padded = name_size + -name_size % 4
    layout = struct.Struct(f"{_HEAD.format}{OP.format[1:]}3I{padded}sI")
    return layout, layout.size - 4 - 84


def write_lone_message(
    counters: Counters, kind: int, amount: int, ms: float, name: bytes, body: bytes
) -> bytes:
    """What `write_batch` makes of one op with a name and a packed message, in a single step."""
    sequence, received, ping, pong = counters
    name_size, size = len(name), len(body)
    layout, bodies_offset = _lone_message_layout(name_size)
    # fmt: off
    return layout.pack(
        _PREAMBLE, sequence, received, ping, pong,
        _OPS_OFFSET, _LONE_NAMES_OFFSET, _LONE_LENGTHS_OFFSET, bodies_offset,
        1, kind, 0, name_size, 0, 0, 0, 1, amount, 0, 0, ms,
        1, size | PACKED,
        name_size, name,
        size,
    ) + body
    # fmt: on


def write_hello(token: bytes, link: float, attempt: int, received: float) -> bytes:
    builder = flatbuffers.Builder(256)
    token_vector = builder.CreateByteVector(token)
    Hello.Start(builder)
    Hello.AddVersion(builder, PROTOCOL_VERSION)
    Hello.AddToken(builder, token_vector)
    Hello.AddLink(builder, link)
    Hello.AddAttempt(builder, attempt)
    hello = Hello.End(builder)
    Batch.Start(builder)
    Batch.AddReceived(builder, received)
    Batch.AddHello(builder, hello)
    builder.Finish(Batch.End(builder), IDENTIFIER)
    return bytes(builder.Output())


def read_names(report: bytes) -> list[str]:
    try:
        table = Report.Report.GetRootAs(report)
        return [table.Names(index).decode() for index in range(table.NamesLength())]
    except _MALFORMED as error:
        raise _bad_batch(error) from error


def read_page(report: bytes) -> tuple[list[str], bool]:
    """The names of a page's groups and of its channels that hold messages, and if more follow."""
    try:
        table = Report.Report.GetRootAs(report)
        groups = map(table.Groups, range(table.GroupsLength()))
        channels = map(table.Channels, range(table.ChannelsLength()))
        rows = [*groups, *(row for row in channels if row.Queued() or row.InFlight())]
        return [row.Name().decode() for row in rows], bool(table.Number())
    except _MALFORMED as error:
        raise _bad_batch(error) from error


class _TableLayout(NamedTuple):
    # Reads the fields that are present, in their order in the table.
    unpack_from: Callable[[bytes, int], tuple[Any, ...]]
    # Given those and a final 0, returns every field in the schema's order.
    arrange: Callable[[tuple[Any, ...]], tuple[Any, ...]]
    # Where each column's offset is in the table, and where the offset counts from.
    columns_at: tuple[int, ...]


@functools.lru_cache(maxsize=256)
def _table_layout(vtable: bytes) -> _TableLayout:
    """A broker writes only a few kinds of table, so each is worked out once."""
    count = len(_FIELD_FORMATS)
    places = struct.unpack_from(f"<{count}H", vtable.ljust(2 * count, b"\0"))
    present = sorted((at, field) for field, at in enumerate(places) if at)
    format, order = "<", [-1] * count
    for index, (at, field) in enumerate(present):
        if (gap := at - struct.calcsize(format)) < 0:
            raise ValueError("its fields overlap")
        format += f"{gap}x{_FIELD_FORMATS[field]}"
        order[field] = index
    return _TableLayout(struct.Struct(format).unpack_from, itemgetter(*order), places[5:9])


def _column(frame: bytes, at: int, item_size: int) -> bytes:
    end = at + 4 + item_size * _UINT.unpack_from(frame, at)[0]
    if end > len(frame):
        raise ValueError("a column runs past its end")
    return frame[at + 4 : end]


class IncomingBatch:
    """A frame from the broker, with every range in it checked."""

    sequence: float
    received: float
    ping: float
    pong: float
    clock_ms: float
    welcome: Welcome | None = None
    goodbye: HeadraceError | None = None
    ops: Sequence[OpFields] = ()
    names = b""
    lengths: Sequence[int] = ()
    bodies: Sequence[bytes] = ()

    def __init__(self, frame: bytes) -> None:
        try:
            self._read(frame)
        except _MALFORMED as error:
            raise _bad_batch(error) from error

    def payload(self, index: int) -> bytes | None:
        """A message's MessagePack, less any annotation. None for raw bytes."""
        length, body = self.lengths[index], self.bodies[index]
        if not length & PACKED:
            return None
        return body[4 + int.from_bytes(body[:4], "little") :] if length & ANNOTATED else body

    def _read(self, frame: bytes) -> None:
        table, identifier = _ROOT.unpack_from(frame)
        if identifier != IDENTIFIER:
            raise ValueError("it has no identifier")
        vtable = table - _INT.unpack_from(frame, table)[0]
        if not 0 <= vtable <= len(frame) - 4:
            raise ValueError("its table is outside it")
        unpack_from, arrange, columns_at = _table_layout(
            frame[vtable + 4 : vtable + (frame[vtable] | frame[vtable + 1] << 8)]
        )
        # fmt: off
        (
            self.sequence, self.received, self.ping, self.pong, self.clock_ms,
            ops, names, lengths, bodies, _, welcome, goodbye,
        ) = arrange(unpack_from(frame, table) + _ABSENT)
        # fmt: on
        if ops or names or lengths or bodies:
            ops_at, names_at, lengths_at, bodies_at = columns_at
            if ops:
                self.ops = [*OP.iter_unpack(_column(frame, table + ops_at + ops, OP.size))]
            if names:
                self.names = _column(frame, table + names_at + names, 1)
            if lengths:
                column = _column(frame, table + lengths_at + lengths, 4)
                layout = _UINT.format if len(column) == 4 else f"<{len(column) // 4}I"
                self.lengths = struct.unpack(layout, column)
            self._split(_column(frame, table + bodies_at + bodies, 1) if bodies else b"")
        if welcome or goodbye:
            self._read_welcome_and_goodbye(frame)

    def _split(self, joined: bytes) -> None:
        self.bodies = bodies = []
        end = 0
        for length in self.lengths:
            start, end = end, end + (length & SIZE_MASK)
            bodies.append(joined[start:end])
        if end != len(joined):
            raise ValueError("its lengths and bodies disagree")
        name_bytes, messages = 0, len(bodies)
        for op in self.ops:
            name_bytes += op[2] + op[3]
            if op[5] + op[6] > messages:
                raise ValueError("an op's messages run past the last")
        if name_bytes != len(self.names):
            raise ValueError("its ops and names disagree")

    def _read_welcome_and_goodbye(self, frame: bytes) -> None:
        batch = Batch.Batch.GetRootAs(frame)
        if goodbye := batch.Goodbye():
            self.goodbye = error_from(goodbye.Code(), goodbye.Reason() or b"")
        if welcome := batch.Welcome():
            self.welcome = Welcome(
                welcome.Version(),
                welcome.Link(),
                welcome.MaxMessageBytes(),
                welcome.MaxOutboxBytes(),
                welcome.SilenceMs(),
                welcome.GraceMs(),
            )

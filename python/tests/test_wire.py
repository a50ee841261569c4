import json
import random

import pytest

from headrace import _ops
from headrace._bodies import pack, unpack
from headrace._generated.Batch import Batch
from headrace._wire import OP, PACKED, IncomingBatch, write_batch
from headrace.errors import HeadraceError
from support import ROOT

TAGS = {"$bytes": bytes.fromhex, "$int": int, "$float": float}
COUNTERS = "sequence", "received", "ping", "pong"
OP_FIELDS = "Kind Mode NameSize OtherSize Id First Count Amount Extra Number Ms"


def untag(value):
    return next((TAGS[key](value[key]) for key in value if key in TAGS), value)


VECTORS = json.loads((ROOT / "test/vectors/wire.json").read_bytes(), object_hook=untag)


def each(kind):
    return pytest.mark.parametrize("vector", VECTORS[kind], ids=lambda vector: vector["name"])


def columns_of(vector):
    ops, names, lengths, bodies = [], b"", [], b""
    for op in vector["ops"]:
        name, other = op["name"].encode(), op["other"].encode()
        head = op["kind"], op["mode"], len(name), len(other), op["id"], len(lengths)
        ops.append((*head, len(op["messages"]), op["amount"], 0, op["number"], op["ms"]))
        names += name + other
        for message in op["messages"]:
            lengths.append(len(message["hex"]) // 2 | message["flags"] << 30)
            bodies += bytes.fromhex(message["hex"])
    return ops, names, lengths, bodies


def write(vector):
    ops, *rest = columns_of(vector)
    return write_batch(*(vector[name] for name in COUNTERS), [OP.pack(*op) for op in ops], *rest)


@each("bodies")
def test_bodies(vector):
    assert pack(vector["value"]).hex() == vector["hex"]["python"]
    for written in vector["hex"].values():
        # Equality would not tell 1 from 1.0, nor 0.0 from -0.0.
        assert repr(unpack(bytes.fromhex(written))) == repr(vector["value"])


@each("frames")
def test_frames(vector):
    assert write(vector).hex() == vector["hex"]["python"]
    for written in vector["hex"].values():
        batch = IncomingBatch(bytes.fromhex(written))
        assert [getattr(batch, name) for name in COUNTERS] == [vector[name] for name in COUNTERS]
        read = [*batch.ops], batch.names, [*batch.lengths], b"".join(batch.bodies)
        assert read == columns_of(vector)


@each("frames")
def test_the_generated_code_reads_what_is_written_without_it(vector):
    batch = Batch.GetRootAs(write(vector))

    def column(name):
        return [getattr(batch, name)(at) for at in range(getattr(batch, f"{name}Length")())]

    ops = [tuple(getattr(op, field)() for field in OP_FIELDS.split()) for op in column("Ops")]
    read = ops, bytes(column("Names")), column("Lengths"), bytes(column("Bodies"))
    assert read == columns_of(vector)
    assert [getattr(batch, name.title())() for name in COUNTERS] == [vector[n] for n in COUNTERS]


def test_a_lone_message_is_written_as_any_other_batch():
    for size in range(1, 256):
        name, body = b"n" * size, b"b" * (size % 7)
        for op in (
            _ops.send(name, body, ttl_ms=5, capacity=6),
            _ops.group_send(name, body, ttl_ms=5),
        ):
            fields = op.kind, op.mode, size, len(op.other), op.id, 0, 1, op.amount, 0, op.number, 5
            expected = write_batch(1, 2, 3, 4, [OP.pack(*fields)], name, [len(body) | PACKED], body)
            assert _ops.write((1, 2, 3, 4), [op]) == expected


def test_an_annotation_is_skipped():
    batch = IncomingBatch(write(VECTORS["frames"][1]))
    assert unpack(batch.payload(3)) == {"n": 2**64 - 1}
    assert batch.payload(2) is None


def test_a_damaged_frame_is_refused_or_has_every_range_inside_it():
    frame, chance = write(VECTORS["frames"][1]), random.Random(1)
    for size in range(len(frame)):
        with pytest.raises(HeadraceError, match="bad batch"):
            IncomingBatch(frame[:size])
    for _ in range(5000):
        damaged = bytearray(frame)
        damaged[chance.randrange(len(frame))] = chance.randrange(256)
        try:
            batch = IncomingBatch(bytes(damaged))
        except HeadraceError:
            continue
        assert [len(body) for body in batch.bodies] == [n % 2**30 for n in batch.lengths]
        assert all(op[5] + op[6] <= len(batch.bodies) for op in batch.ops)
        assert sum(op[2] + op[3] for op in batch.ops) == len(batch.names)

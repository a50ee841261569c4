"""A lone broker never defers its answer to these ops, so a script stands in for one that does."""

import asyncio

import flatbuffers
import pytest
import zmq.asyncio
from channels.exceptions import ChannelFull

from headrace._generated import Batch, Welcome
from headrace._generated.Code import Code
from headrace._generated.OpKind import OpKind
from headrace._wire import OP, IncomingBatch, write_batch
from headrace.errors import HeadraceError


def welcome_frame():
    builder = flatbuffers.Builder()
    Welcome.Start(builder)
    Welcome.AddVersion(builder, 1)
    Welcome.AddLink(builder, 1)
    Welcome.AddMaxMessageBytes(builder, 1000)
    Welcome.AddMaxOutboxBytes(builder, 100_000)
    Welcome.AddSilenceMs(builder, 30_000)
    welcome = Welcome.End(builder)
    Batch.Start(builder)
    Batch.AddWelcome(builder, welcome)
    builder.Finish(Batch.End(builder), b"HDRC")
    return bytes(builder.Output())


class ScriptedBroker:
    def __init__(self, router):
        self.router = router
        self.url = f"tcp://127.0.0.1:{router.bind_to_random_port('tcp://127.0.0.1')}"
        self.route = None
        self.sequence = self.received = 0

    async def read_op(self):
        if self.route is None:
            self.route, _ = await self.router.recv_multipart()
            await self.router.send_multipart([self.route, welcome_frame()])
        while not (batch := IncomingBatch((await self.router.recv_multipart())[1])).ops:
            pass
        self.received = batch.sequence

    async def answer(self, kind, ticket, code=0, messages_done=0):
        self.sequence += 1
        op = OP.pack(kind, code, 0, 0, 0, 0, 1, messages_done, 0, ticket, 0)
        frame = write_batch(self.sequence, self.received, 0, 0, [op], b"", [0])
        await self.router.send_multipart([self.route, frame])


@pytest.fixture
async def scripted():
    with zmq.asyncio.Context() as context, context.socket(zmq.ROUTER) as router:
        router.linger = 0
        router.rcvtimeo = 20_000
        yield ScriptedBroker(router)


async def test_an_op_stays_open_until_its_result_refusal_or_deadline(layer_at, scripted):
    layer = layer_at(scripted.url, timeout=2)
    calls = []
    for ticket, call in enumerate(
        [layer.group_add("room", "jobs"), layer.send("a", {}), layer.send("b", {}), layer.flush()]
    ):
        calls.append(asyncio.create_task(call))
        await scripted.read_op()
        await scripted.answer(OpKind.Waiting, ticket)
    add, accepted, refused, forgotten = calls

    await scripted.answer(255, 0)
    await scripted.answer(OpKind.Refused, 2, Code.CHANNEL_FULL)
    with pytest.raises(ChannelFull):
        await refused
    assert not add.done() and not accepted.done()
    await scripted.answer(OpKind.Result, 0)
    await scripted.answer(OpKind.Waiting, 1, messages_done=1)
    await asyncio.gather(add, accepted)
    with pytest.raises(HeadraceError, match="OUTCOME_UNKNOWN"):
        await forgotten

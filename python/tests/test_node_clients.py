import asyncio
import datetime

from support import counter_reaches, receive, run_node

SCRIPT = """
import assert from "node:assert/strict";
import { connect } from "headrace";
const client = await connect(process.argv[1]);
const { body } = await client.receive("shop:jobs");
const at = new Date(1500);
assert.deepEqual(body, { small: 2 ** 32 - 1, wide: 2n ** 32n, at, bytes: Buffer.of(1) });
await client.groupSend("shop:room", { ...body, number: 2 ** 32 });
await client.close();
"""


async def test_node_shares_prefixed_channels_and_groups(broker, make_layer):
    layer = make_layer(prefix="shop")
    channel = await layer.new_channel()
    at = datetime.datetime.fromtimestamp(1.5, datetime.timezone.utc)
    message = {"small": 2**32 - 1, "wide": 2**32, "at": at, "bytes": b"\x01"}
    await layer.group_add("room", channel)
    await layer.send("jobs", message)
    waiting = asyncio.create_task(receive(layer, channel))
    await counter_reaches(layer, "subscriptions", 1)
    await asyncio.to_thread(run_node, SCRIPT, broker.url)
    reply = await waiting
    assert reply == {**message, "number": 2**32}
    assert (type(reply["wide"]), type(reply["number"])) == (int, float)


async def test_node_reads_bytes_keys(broker, layer):
    script = """
        import assert from "node:assert/strict";
        import { connect } from "headrace";
        const client = await connect(process.argv[1]);
        assert.deepEqual((await client.receive("jobs")).body, {
            headers: [{ höst: Buffer.from("a"), wide: 2n ** 40n }],
            binary: new Map([[Buffer.of(255), { n: 1 }]]),
            both: new Map([["a", 1], [Buffer.from("a"), 2]]),
        });
        await client.close();
    """
    message = {
        b"headers": [{"höst".encode(): b"a", "wide": 2**40}],
        "binary": {b"\xff": {"n": 1}},
        "both": {"a": 1, b"a": 2},
    }
    for _ in range(2):
        await layer.send("jobs", message)
    await asyncio.to_thread(run_node, script, broker.url)
    assert await receive(layer, "jobs") == message

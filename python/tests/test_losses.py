"""What is lost is logged, and what need not be lost is kept."""

import asyncio
import re

import pytest
from channels.exceptions import ChannelFull

from headrace import _misses
from headrace.errors import HeadraceError
from support import cancel, counter_reaches, counters, eventually, numbers, receive, run_node


def logged_misses(caplog):
    return sorted(int(count) for count in re.findall(r"missed (\d+) .* 'room'", caplog.text))


async def test_misses_are_logged_at_once_and_then_added_up(make_layer, caplog):
    layer = make_layer(capacity=10)
    await layer.group_add("room", await layer.new_channel())
    for n in range(300):
        await layer.group_send("room", {"n": n})
    await layer.close()
    await eventually(lambda: logged_misses(caplog) == [1, 289])


async def test_the_last_misses_are_logged_without_another_send(make_layer, caplog, monkeypatch):
    monkeypatch.setattr(_misses, "_REPORT_EVERY_S", 0.2)
    layer = make_layer(capacity=1)
    for channel in "a", "b":
        await layer.group_add("room", channel)
    await asyncio.gather(*(layer.group_send("room", {}) for _ in range(11)))
    await eventually(lambda: sum(logged_misses(caplog)) == 20)


async def test_a_group_send_finds_the_room_that_a_receive_made(make_layer):
    layer = make_layer(capacity=20)
    await layer.group_add("room", "jobs")
    for n in range(20):
        await layer.group_send("room", {"n": n})
    for n in range(20):
        assert await numbers(layer, "jobs", 1) == [n]
        await layer.group_send("room", {"n": 20 + n})
    assert (await counters(layer))["missed"] == 0


async def test_flush_warns_only_of_what_is_not_the_layers(broker, layer, make_layer, caplog):
    prefixed = make_layer(prefix="shop")
    for each in layer, prefixed:
        for channel in "jobs", await each.new_channel():
            await each.group_add("room", channel)
        await each.group_send("room", {})
        await each.flush()
    assert not caplog.records
    await prefixed.send("jobs", {})
    script = """
        import { connect } from "headrace";
        const client = await connect(process.argv[1]);
        await client.groupAdd("socket.io#/", "inbox");
        await client.close();
    """
    run_node(script, broker.url)
    await layer.flush()
    assert re.search(r"2 group.*'socket\.io#/', 'shop:jobs'.*prefix", caplog.text)


async def test_a_send_made_after_a_flush_is_kept(layer):
    await asyncio.gather(layer.flush(), layer.send("jobs", {"n": 1}))
    assert await numbers(layer, "jobs", 1) == [1]


async def test_own_channels_keep_their_messages_and_groups_through_close_pools(layer):
    channel, quiet = await layer.new_channel(), await layer.new_channel()
    waiting = asyncio.create_task(receive(layer, quiet))
    await counter_reaches(layer, "subscriptions", 1)
    await layer.group_add("room", channel)
    for n in range(2):
        await layer.send(channel, {"n": n})
    assert await numbers(layer, channel, 1) == [0]
    await layer.close_pools()
    with pytest.raises(HeadraceError, match="CLOSED"):
        await waiting
    await layer.group_send("room", {"n": 2})
    assert await numbers(layer, channel, 2) == [1, 2]


async def test_advice_is_in_pythons_terms(make_layer):
    layer = make_layer(capacity=1)
    channel = await layer.new_channel()
    await layer.close()
    with pytest.raises(HeadraceError, match=r"another client\. Only .* new_channel\(\) .* close"):
        await receive(layer, channel)
    with pytest.raises(ChannelFull, match=r"bytes\. Receive faster"):
        await asyncio.gather(layer.send("jobs", {}), layer.send("jobs", {}))


async def test_closing_without_a_broker_says_what_is_lost(broker, layer, caplog):
    channel = await layer.new_channel()
    for n in range(3):
        await layer.send(channel, {"n": n})
    assert await numbers(layer, channel, 1) == [0]
    broker.kill()
    await eventually(lambda: "Cannot reach" in caplog.text)
    send = asyncio.create_task(layer.send("jobs", {}))
    await asyncio.sleep(0)
    await layer.close()
    with pytest.raises(HeadraceError, match=r"CLOSED.*never left"):
        await send
    assert "2 messages fetched" in caplog.text
    assert "1 call(s) unconfirmed" in caplog.text


async def test_cancelled_sends_give_back_their_room(make_broker, layer_at, caplog):
    broker = make_broker(maxMessageBytes=100_000, maxOutboxBytes=1_000_000)
    layer = layer_at(broker.url, timeout=600)
    await layer.flush()
    broker.kill()
    await eventually(lambda: "Cannot reach" in caplog.text)
    for _ in range(30):
        send = asyncio.create_task(layer.send("jobs", {"bytes": bytes(99_000)}))
        await asyncio.sleep(0)
        await cancel(send)
        assert send.cancelled()
    broker.start()
    assert (await counters(layer))["accepted"] == 0

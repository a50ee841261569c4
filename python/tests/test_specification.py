import asyncio
import re

import pytest
from channels.exceptions import ChannelFull, MessageTooLarge
from channels.generic.websocket import AsyncJsonWebsocketConsumer
from channels.layers import get_channel_layer
from channels.testing import WebsocketCommunicator
from django.test import override_settings

from headrace.errors import HeadraceError
from support import cancel, counter_reaches, counters, eventually, numbers, receive


async def test_messages_arrive_in_order_whether_awaited_or_not(make_layer, channel_of):
    layer = make_layer(capacity=6000)
    channel = await channel_of(layer)
    await layer.send(channel, {"n": 0})
    await asyncio.gather(*(layer.send(channel, {"n": n}) for n in range(1, 5000)))
    assert await numbers(layer, channel, 5000) == [*range(5000)]
    await counter_reaches(layer, "consumed", 5000)


async def test_a_full_channel_refuses_until_a_message_is_received(make_layer, channel_of):
    layer = make_layer(capacity=10)
    channel = await channel_of(layer)
    for n in range(10):
        await layer.send(channel, {"n": n})
    for n in range(10, 30):
        with pytest.raises(ChannelFull, match=r"10 of 10 .* bytes\. Receive .* channel_capacity"):
            await layer.send(channel, {"n": -1})
        assert await numbers(layer, channel, 1) == [n - 10]
        await layer.send(channel, {"n": n})


async def test_the_first_matching_channel_capacity_counts(make_layer):
    layer = make_layer(prefix="app", capacity=3, channel_capacity={"a.*": 1, re.compile("a"): 2})
    for channel, capacity in ("a.x", 1), ("ab", 2), ("b", 3):
        sends = (layer.send(channel, {}) for _ in range(5))
        assert (await asyncio.gather(*sends, return_exceptions=True)).count(None) == capacity


async def test_a_member_that_keeps_up_misses_nothing(make_layer):
    layer = make_layer(capacity=4)
    channel = await layer.new_channel()
    await layer.group_add("room", channel)
    for burst in 1, 4, 1, 1, 1, 4, 2, 3:
        for n in range(burst):
            await layer.group_send("room", {"n": n})
        assert await numbers(layer, channel, burst) == [*range(burst)]


async def test_a_message_is_too_large_before_and_after_the_handshake(make_broker, layer_at):
    layer = layer_at(make_broker(maxMessageBytes=2000).url)
    for send in layer.send, layer.send, layer.group_send:
        with pytest.raises(MessageTooLarge, match="2000"):
            await send("jobs", {"text": "x" * 2000})
    await layer.send("jobs", {"n": 1})
    assert await numbers(layer, "jobs", 1) == [1]


async def test_a_megabyte_arrives(layer):
    message = {"bytes": bytes(range(256)) * 4096}
    await layer.send("jobs", message)
    assert await receive(layer, "jobs") == message


async def test_bad_names_are_refused(layer):
    for name in "", "a b", "a*", "a:b", "x" * 100, "a!b!c", "a\n", "a!" + "語" * 90, None, b"a":
        for call in (
            layer.send(name, {}),
            layer.receive(name),
            layer.group_add("room", name),
            layer.group_discard(name, "jobs"),
            layer.group_send(name, {}),
        ):
            with pytest.raises(TypeError):
                await call
    for call in layer.group_add("a!b", "jobs"), layer.new_channel("a!"), layer.new_channel("a b"):
        with pytest.raises(TypeError):
            await call


async def test_groups_span_layers_and_each_member_gets_its_own_copy(make_layer):
    layer, other = make_layer(), make_layer()
    first, second = await layer.new_channel(), await layer.new_channel("chat")
    for channel in first, second, first, "jobs":
        await other.group_add("room", channel)
    await other.group_discard("room", "jobs")
    await other.group_discard("absent", "jobs")
    assert sorted(await layer.group_members("room")) == sorted([first, second])
    await other.group_send("room", {"list": [1]})
    (await receive(layer, first))["list"].append(2)
    assert await receive(layer, second) == {"list": [1]}
    assert layer.extensions == ["groups", "flush"]


async def test_memberships_and_buffered_messages_expire(make_layer):
    layer, hasty = make_layer(), make_layer(expiry=0.3, group_expiry=0.3)
    channel = await layer.new_channel()
    waiting = asyncio.create_task(receive(layer, channel))
    await layer.send(channel, {"n": 0})
    await waiting
    await hasty.send(channel, {"n": 1})
    await layer.send(channel, {"n": 2})
    await hasty.group_add("room", channel)
    await counter_reaches(layer, "memberships", 0)
    assert await numbers(layer, channel, 1) == [2]
    await counter_reaches(layer, "expired", 1)


async def test_flush_clears_its_own_prefix_only_and_buffers_too(make_layer):
    layer, longer, bare = make_layer(prefix="a"), make_layer(prefix="ab"), make_layer()
    channel = await layer.new_channel()
    for each in layer, longer, bare:
        await each.group_add("room", "jobs")
        await each.group_send("room", {"n": 0})
    for n in range(3):
        await layer.send(channel, {"n": n})
    assert await numbers(layer, channel, 1) == [0]
    await layer.flush()
    assert await layer.group_members("room") == []
    for name in channel, "jobs":
        await layer.send(name, {"n": 9})
        assert await numbers(layer, name, 1) == [9]
    for each in longer, bare:
        assert await each.group_members("room") == ["jobs"]
        assert await numbers(each, "jobs", 1) == [0]


async def test_concurrent_receivers_each_get_one_message(layer, channel_of):
    channel = await channel_of(layer)
    receivers = asyncio.gather(*(receive(layer, channel) for _ in range(20)))
    for n in range(20):
        await layer.send(channel, {"n": n})
    assert sorted(message["n"] for message in await receivers) == [*range(20)]


async def test_a_receiver_that_stops_returns_what_it_prefetched(make_layer):
    stopped, other = make_layer(capacity=200), make_layer()
    await asyncio.gather(*(stopped.send("jobs", {"n": n}) for n in range(200)))
    assert await numbers(stopped, "jobs", 100) == [*range(100)]
    assert sorted(await numbers(other, "jobs", 100)) == [*range(100, 200)]


async def test_a_process_channel_has_one_receiver(make_layer):
    owner, other = make_layer(), make_layer()
    channel = await owner.new_channel()
    waiting = asyncio.create_task(owner.receive(channel))
    await counter_reaches(owner, "subscriptions", 1)
    with pytest.raises(HeadraceError, match="SUBSCRIPTION_REFUSED"):
        await receive(other, channel)
    await cancel(waiting)


async def test_closing_ends_receives_and_later_use_reconnects(layer):
    waiting = asyncio.create_task(receive(layer, "jobs"))
    await counter_reaches(layer, "subscriptions", 1)
    await layer.close_pools()
    with pytest.raises(HeadraceError, match="CLOSED"):
        await waiting
    assert (await counters(layer))["subscriptions"] == 0


class Chat(AsyncJsonWebsocketConsumer):
    groups = ("room",)

    async def receive_json(self, content):
        await self.channel_layer.group_send("room", {"type": "said", "text": content})

    async def said(self, event):
        await self.send_json(event["text"])


async def test_consumers_chat_through_django_settings(broker):
    layers = {"BACKEND": "headrace.channels.HeadraceChannelLayer", "CONFIG": {"hosts": broker.url}}
    with override_settings(CHANNEL_LAYERS={"default": layers}):
        layer = get_channel_layer()
        sockets = [WebsocketCommunicator(Chat.as_asgi(), "/") for _ in range(2)]
        for socket in sockets:
            assert (await socket.connect(timeout=20))[0]
        await sockets[0].send_json_to("héllo")
        for socket in sockets:
            assert await socket.receive_json_from(timeout=20) == "héllo"
            await socket.disconnect(timeout=20)
        assert await layer.group_members("room") == []
        await eventually(lambda: not layer._session()._inboxes.by_channel)
        await layer.close()

import asyncio

import pytest
import zmq

from headrace.errors import HeadraceError
from support import TIMEOUT_S, counter_reaches, counters, eventually, free_url, numbers, receive


async def test_cut_connections_lose_repeat_and_reorder_nothing(proxy, layer_at, channel_of):
    layer = layer_at(proxy.url, capacity=1000)
    channel = await channel_of(layer)
    received = asyncio.create_task(numbers(layer, channel, 600))
    for start in range(0, 600, 50):
        sends = asyncio.gather(*(layer.send(channel, {"n": start + n}) for n in range(50)))
        await asyncio.sleep(0)
        proxy.cut()
        await sends
    assert await received == [*range(600)]
    assert (await counters(layer))["accepted"] == 600


async def test_a_silent_connection_is_replaced_and_resumed(proxy, layer, layer_at):
    cut_off = layer_at(proxy.url, timeout=20)
    await cut_off.send("jobs", {"n": 0})
    proxy.mute()
    await cut_off.send("jobs", {"n": 1})
    assert (await counters(layer))["accepted"] == 2


async def test_a_send_that_was_transmitted_has_an_unknown_outcome(broker, proxy, layer, layer_at):
    hasty, patient = layer_at(proxy.url, timeout=1), layer_at(proxy.url, timeout=600)
    for each in hasty, patient:
        await each.flush()
    proxy.drops_answers = True
    send = asyncio.create_task(patient.send("jobs", {}))
    with pytest.raises(HeadraceError, match=r"OUTCOME_UNKNOWN.*did not answer"):
        await hasty.send("jobs", {})
    await counter_reaches(layer, "accepted", 2)
    broker.kill()
    proxy.drops_answers = False
    broker.start()
    with pytest.raises(HeadraceError, match=r"OUTCOME_UNKNOWN.*link to the broker ended"):
        await asyncio.wait_for(send, 20)
    assert (await counters(patient))["accepted"] == 0


async def test_a_send_that_timed_out_or_was_cancelled_unsent_never_arrives(make_broker, layer_at):
    url = free_url()
    layer = layer_at(url, timeout=1)
    with pytest.raises(HeadraceError, match=r"TIMEOUT.*headrace serve.*never left"):
        await layer.send("jobs", {"n": 0})
    with pytest.raises(asyncio.TimeoutError):
        await asyncio.wait_for(layer.send("jobs", {"n": 1}), 0.01)
    make_broker(url)
    await layer_at(url).send("jobs", {"n": 2})
    assert await numbers(layer, "jobs", 1) == [2]
    assert (await counters(layer))["accepted"] == 1


async def test_new_channel_does_not_wait_for_a_broker_that_is_down(make_broker, layer_at):
    url = free_url()
    layer = layer_at(url, timeout=600)
    channel = await asyncio.wait_for(layer.new_channel(), TIMEOUT_S)
    make_broker(url)
    await layer.send(channel, {"n": 1})
    assert await numbers(layer, channel, 1) == [1]


async def test_fetched_messages_outlive_the_broker_and_come_first(broker, layer):
    channel = await layer.new_channel()
    for n in range(3):
        await layer.send(channel, {"n": n})
    assert await numbers(layer, channel, 1) == [0]
    broker.kill()
    broker.start()
    await layer.send(channel, {"n": 3})
    assert await numbers(layer, channel, 3) == [1, 2, 3]
    await counter_reaches(layer, "consumed", 1)


async def test_the_outbox_is_bounded(make_broker, layer_at):
    broker = make_broker(maxMessageBytes=100_000, maxOutboxBytes=1_000_000)
    layer = layer_at(broker.url, timeout=1)
    await layer.flush()
    broker.kill()
    sends = (layer.send("jobs", {"bytes": bytes(99_000)}) for _ in range(12))
    errors = await asyncio.gather(*sends, return_exceptions=True)
    assert [error.code == "OUTBOX_FULL" for error in errors] == [False] * 10 + [True] * 2


async def test_an_idle_link_is_kept_alive(make_broker, layer_at):
    layer = layer_at(make_broker(silenceMs=1000).url)
    await layer.flush()
    link = layer._session()._link
    number, pings = link.welcome.link, link._pings
    await eventually(lambda: link._pings >= pings + 3)
    assert link.welcome.link == number


async def test_ipc(make_broker, layer_at, tmp_path_factory):
    layer = layer_at(make_broker(f"ipc://{tmp_path_factory.mktemp('ipc')}/socket").url)
    await layer.send("jobs", {"n": 1})
    assert await numbers(layer, "jobs", 1) == [1]


async def test_a_loop_reads_a_connection_with_keys_through_a_restart(make_broker, layer_at):
    server, client = ([key.decode() for key in zmq.curve_keypair()] for _ in range(2))
    broker = make_broker(security={"secretKey": server[1], "clients": [{"publicKey": client[0]}]})
    keys = {"server_key": server[0], "public_key": client[0], "secret_key": client[1]}
    layer = layer_at(broker.url, timeout=TIMEOUT_S, **keys)
    channel = await layer.new_channel()
    for _ in range(2):
        for n in range(100):
            await layer.send(channel, {"n": n})
        assert await numbers(layer, channel, 100) == [*range(100)]
        assert layer._session()._loop_reader.connection
        broker.kill()
        await eventually(lambda: not layer._session()._link.connected)
        broker.start()


async def test_keys_admit_a_listed_client_to_what_it_is_allowed(make_broker, layer_at):
    server, client, stranger = ([key.decode() for key in zmq.curve_keypair()] for _ in range(3))
    listed = {"publicKey": client[0], "subscribe": ["jobs"]}
    url = make_broker(security={"secretKey": server[1], "clients": [listed]}).url

    def layer_with(server_key, pair, **config):
        return layer_at(
            url, server_key=server_key, public_key=pair[0], secret_key=pair[1], **config
        )

    layer = layer_with(server[0], client)
    await layer.send("jobs", {"n": 1})
    assert await numbers(layer, "jobs", 1) == [1]
    for call in layer.flush(), receive(layer, "secrets"):
        with pytest.raises(HeadraceError, match="UNAUTHORIZED"):
            await call
    with pytest.raises(HeadraceError, match="UNAUTHORIZED"):
        await layer_with(server[0], stranger).send("jobs", {})
    for refused in layer_with(stranger[0], client, timeout=1), layer_at(url, timeout=1):
        with pytest.raises(HeadraceError, match="server_key"):
            await refused.send("jobs", {})

"""The faults that users of channels_redis report."""

import asyncio
import contextlib
import datetime
import gc
import logging
import os
import random
import signal
import subprocess
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor

import pytest
from asgiref.sync import async_to_sync
from channels.exceptions import ChannelFull

from headrace._inboxes import Inbox
from headrace.channels import HeadraceChannelLayer
from support import (
    cancel,
    counter_reaches,
    counters,
    eventually,
    free_url,
    numbers,
    python_command,
    receive,
    run,
    run_node,
)


def descriptors():
    gc.collect()
    return len(os.listdir("/dev/fd"))


def test_many_threads_and_short_lived_loops_share_one_link(layer, caplog):
    def work(worker):
        channel = async_to_sync(layer.new_channel)()
        for n in range(20):
            async_to_sync(layer.send)(channel, {"n": (worker, n)})
            assert asyncio.run(receive(layer, channel)) == {"n": [worker, n]}

    work(-1)
    before = descriptors()
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(work, range(16)))
    assert descriptors() <= before
    assert asyncio.run(counters(layer))["clients"] == 1
    assert not caplog.records


def test_a_loop_that_closes_mid_receive_takes_no_message_with_it(layer):
    loop = asyncio.new_event_loop()
    loop.set_exception_handler(lambda *_: None)
    abandoned = loop.create_task(layer.receive("jobs"))
    loop.run_until_complete(counter_reaches(layer, "subscriptions", 1))
    loop.close()
    asyncio.run(layer.send("jobs", {"n": 1}))
    assert asyncio.run(numbers(layer, "jobs", 1)) == [1]
    assert not abandoned.done()


def test_parent_and_children_work_before_and_after_fork(broker):
    script = """
        send, receive = async_to_sync(layer.send), async_to_sync(layer.receive)
        parent = async_to_sync(layer.new_channel)()
        send(parent, {"n": "before"})
        print(receive(parent)["n"], flush=True)
        for n in range(3):
            if (pid := os.fork()) == 0:
                own = async_to_sync(layer.new_channel)()
                assert own.split("!")[0] != parent.split("!")[0]
                send(own, {"n": n})
                send(parent, receive(own))
                sys.exit()
            assert os.waitpid(pid, 0)[1] == 0
            print(receive(parent)["n"], flush=True)
    """
    assert run(python_command(broker.url, script)).stdout.split() == ["before", "0", "1", "2"]


async def test_a_forked_child_does_not_keep_its_dead_parent_connected(make_broker, layer_at):
    broker = make_broker(graceMs=100)
    script = """
        async_to_sync(layer.group_add)("room", async_to_sync(layer.new_channel)())
        if os.fork():
            os._exit(0)
        sys.stdin.read()
    """
    with subprocess.Popen(python_command(broker.url, script), stdin=subprocess.PIPE) as parent:
        assert parent.wait() == 0
        await counter_reaches(layer_at(broker.url), "memberships", 0)


async def test_cancelled_receives_lose_and_reorder_nothing(make_layer, channel_of):
    layer, sender = make_layer(), make_layer(capacity=1000)
    channel = await channel_of(layer)
    chance = random.Random(1)

    async def send():
        for n in range(400):
            await sender.send(channel, {"n": n})

    async def impatiently():
        seen, cancelled = [], 0
        while len(seen) < 400:
            task = asyncio.create_task(layer.receive(channel))
            await asyncio.sleep(chance.choice([0, 0, 0.0001, 0.001]))
            await cancel(task)
            if task.cancelled():
                cancelled += 1
            else:
                seen.append(task.result()["n"])
        return seen, cancelled

    (seen, cancelled), _ = await asyncio.wait_for(asyncio.gather(impatiently(), send()), 20)
    assert seen == [*range(400)]
    assert cancelled > 0


async def test_an_idle_consumer_leaves_its_siblings_their_capacity(make_layer):
    layer = make_layer(capacity=5)
    idle, busy = await layer.new_channel(), await layer.new_channel()
    for channel in idle, busy:
        await layer.group_add("room", channel)
    for n in range(50):
        await layer.group_send("room", {"n": n})
        assert await numbers(layer, busy, 1) == [n]
    with pytest.raises(ChannelFull):
        await layer.send(idle, {})
    assert await numbers(layer, idle, 5) == [*range(5)]


async def test_groups_and_receives_survive_a_broker_restart(broker, make_layer):
    layer, other = make_layer(), make_layer(capacity=2)
    channel, idle = await layer.new_channel(), await layer.new_channel()
    await layer.group_add("room", channel)
    await layer.group_add("left", channel)
    await other.group_add("room", idle)
    await other.group_discard("left", channel)
    waiting = asyncio.create_task(receive(layer, channel))
    await counter_reaches(layer, "subscriptions", 1)
    broker.kill()
    broker.start()
    assert sorted(await layer.group_members("room")) == sorted([channel, idle])
    assert await layer.group_members("left") == []
    for n in range(3):
        await layer.group_send("room", {"n": n})
    assert await waiting == {"n": 0}
    assert (await counters(layer))["missed"] == 1


async def test_closed_consumers_leave_nothing_behind(make_layer):
    layer = make_layer(expiry=0.5, group_expiry=0.5)
    channels = [await layer.new_channel() for _ in range(200)]
    tasks = [asyncio.create_task(layer.receive(channel)) for channel in channels]
    await counter_reaches(layer, "subscriptions", 200)
    await cancel(*tasks)
    del tasks
    await asyncio.gather(*(layer.group_add("room", channel) for channel in channels))
    await layer.group_send("room", {"unread": True})
    await counter_reaches(layer, "channels", 0)
    assert not layer._session()._memberships._known

    def are_freed():
        gc.collect()
        return not any(
            type(each) is Inbox and each.channel in channels for each in gc.get_objects()
        )

    await eventually(are_freed)


async def test_a_discarded_layer_releases_its_link(broker, layer):
    discarded = HeadraceChannelLayer([broker.url])
    await discarded.send("jobs", {})
    session = weakref.ref(discarded._session())
    del discarded
    await counter_reaches(layer, "clients", 1)
    await eventually(lambda: gc.collect() >= 0 and session() is None)


async def test_a_body_that_would_break_the_receiver_is_refused_at_the_sender(layer):
    circular = {}
    circular["self"] = circular
    values = {1: "key"}, {(1, 2): 3}, {None: 1}, 2**64, "\ud800", {1}, object(), circular
    for message in [*({"value": v} for v in (*values, datetime.datetime.now())), [], "text", None]:
        for send in layer.send, layer.group_send:
            with pytest.raises(TypeError):
                await send("jobs", message)
    assert (await counters(layer))["accepted"] == 0


async def test_another_clients_unreadable_body_is_skipped_and_logged(broker, layer, caplog):
    script = """
        import { connect } from "headrace";
        const client = await connect(process.argv[1]);
        for (const body of [Uint8Array.of(0x80), [1], new Date(8e15), { n: 1 }]) {
            await client.send("jobs", body);
        }
        await client.close();
    """
    run_node(script, broker.url)
    assert await numbers(layer, "jobs", 1) == [1]
    await counter_reaches(layer, "dropped", 3)
    await eventually(lambda: "not a readable dict" in caplog.text)


async def test_a_log_handler_may_use_the_layer(broker, layer):
    class Relay(logging.Handler):
        def emit(self, record):
            async_to_sync(layer.send)("log", {"text": record.getMessage()})

    handler, logger = Relay(), logging.getLogger("headrace")
    await layer.send("jobs", {})
    logger.addHandler(handler)
    try:
        broker.kill()
        await eventually(lambda: any(t.name == "headrace-log" for t in threading.enumerate()))
        broker.start()
        assert "Cannot reach" in (await receive(layer, "log"))["text"]
    finally:
        logger.removeHandler(handler)


async def test_exit_gives_back_what_was_fetched(broker, layer):
    await asyncio.gather(*(layer.send("jobs", {"n": n}) for n in range(100)))
    script = """
        async def main():
            await layer.group_add("room", await layer.new_channel())
            for _ in range(50):
                await layer.receive("jobs")
        asyncio.run(main())
    """
    assert run(python_command(broker.url, script)).stderr == ""
    assert await layer.group_members("room") == []
    assert await numbers(layer, "jobs", 50) == [*range(50, 100)]


@pytest.mark.parametrize("ending", [signal.SIGKILL, signal.SIGSTOP])
def test_exit_does_not_wait_for_a_dead_or_frozen_broker(broker, ending):
    script = f"""
        import threading
        async_to_sync(layer.send)("jobs", {{}})
        os.kill({broker.process.pid}, {int(ending)})
        for call in layer.receive("other"), layer.send("jobs", {{}}):
            threading.Thread(target=asyncio.run, args=[call], daemon=True).start()
        print("leaving")
    """
    assert run(python_command(broker.url, script, timeout=600)).stdout == "leaving\n"


def test_exit_does_not_wait_for_a_broker_that_never_was():
    script = """
        async def main():
            await asyncio.wait([asyncio.create_task(layer.send("jobs", {}))], timeout=0.05)
        asyncio.run(main())
        print("leaving")
    """
    assert run(python_command(free_url(), script, timeout=600)).stdout == "leaving\n"


@pytest.mark.parametrize("ending", ["stopped", "closed"])
def test_a_loop_that_was_busy_holds_up_no_other(broker, ending):
    layer = HeadraceChannelLayer([broker.url])

    async def busy():
        channel = await layer.new_channel()
        for n in range(100):
            await layer.send(channel, {"n": n})
            assert await receive(layer, channel) == {"n": n}

    with contextlib.closing(asyncio.new_event_loop()) as first:
        first.run_until_complete(busy())
        assert layer._session()._loop_reader.connection, (
            "the loop should have taken over the reading"
        )
        if ending == "closed":
            first.close()
        asyncio.run(busy())
        asyncio.run(layer.close())

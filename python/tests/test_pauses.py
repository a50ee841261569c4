"""Clocks that step, processes that pause, and paths and receivers that are slow."""

import asyncio
import os
import signal
import subprocess

import pytest

from headrace import _inboxes, _link
from support import (
    TIMEOUT_S,
    cancel,
    counter_reaches,
    counters,
    eventually,
    free_url,
    numbers,
    python_command,
    receive,
    run,
)


@pytest.fixture
def step_clock(monkeypatch):
    """Moves the broker's clock, as the layer reads it."""
    steps = []

    class SteppedBatch(_link.IncomingBatch):
        def __init__(self, frame):
            super().__init__(frame)
            self.clock_ms += 1000 * sum(steps)
            self.ops = [(*op[:-1], op[-1] + 1000 * sum(steps)) for op in self.ops]

    monkeypatch.setattr(_link, "IncomingBatch", SteppedBatch)
    return steps.append


@pytest.mark.parametrize("step_s", [-61, 61])
async def test_expiry_stays_right_after_a_clock_step(make_layer, step_clock, step_s):
    layer, sender, hasty = make_layer(), make_layer(), make_layer(expiry=0.2)
    channel = await layer.new_channel()
    waiting = asyncio.create_task(numbers(layer, channel, 1))
    await counter_reaches(sender, "subscriptions", 1)
    step_clock(step_s)
    await sender.send(channel, {"n": 0})
    assert await waiting == [0]
    await hasty.send(channel, {"n": 1})
    await sender.send(channel, {"n": 2})
    await counter_reaches(sender, "expired", 1)
    assert await numbers(layer, channel, 1) == [2]


async def test_a_stopped_process_blames_no_one_and_takes_nothing_that_expired(broker, make_layer):
    script = """
        async def main():
            receiving = asyncio.create_task(layer.receive(channel := await layer.new_channel()))
            await layer.group_add("room", channel)
            print("ready", flush=True)
            await asyncio.to_thread(input)
            sending = asyncio.create_task(layer.send("jobs", {}))
            await asyncio.sleep(0)
            os.kill(os.getpid(), signal.SIGSTOP)
            await sending
            print((await receiving)["n"])
        asyncio.run(main())
    """
    layer, hasty = make_layer(), make_layer(expiry=0.2)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(python_command(broker.url, script, timeout=1), **pipes) as child:
        try:
            assert child.stdout.readline() == "ready\n"
            await counter_reaches(layer, "subscriptions", 1)
            # The answer cannot come before the child has stopped.
            broker.process.send_signal(signal.SIGSTOP)
            os.waitpid(broker.process.pid, os.WUNTRACED)
            print(file=child.stdin, flush=True)
            os.waitpid(child.pid, os.WUNTRACED)
            broker.process.send_signal(signal.SIGCONT)
            await hasty.group_send("room", {"n": 0})
            await layer.group_send("room", {"n": 1})
            await asyncio.sleep(1.3)
            child.send_signal(signal.SIGCONT)
            assert child.communicate(timeout=TIMEOUT_S)[0] == "1\n"
        finally:
            child.kill()


def test_a_frozen_clock_does_not_stop_the_layer():
    script = """
        from headrace.errors import HeadraceError
        try:
            async_to_sync(layer.send)("jobs", {})
        except HeadraceError as error:
            print(error.code)
    """
    *python, program = python_command(free_url(), script, timeout=0.1)
    freeze = "import time\ntime.monotonic = lambda: 1e9\n"
    assert run([*python, freeze + program]).stdout == "TIMEOUT\n"


async def test_a_slow_handshake_succeeds(proxy, layer_at, monkeypatch):
    monkeypatch.setattr(_link, "_UNANSWERED_S", 0.2)
    proxy.delay_s = 0.8
    patient, hasty = layer_at(proxy.url, timeout=20), layer_at(proxy.url, timeout=0.1)
    waiting = asyncio.create_task(numbers(hasty, "jobs", 1))
    await patient.send("jobs", {"n": 1})
    assert patient._session()._link._attempts == 1
    assert await waiting == [1]


async def test_retries_close_in_on_the_end_of_the_grace_period(proxy, layer_at):
    layer = layer_at(proxy.url)
    await layer.flush()
    session = layer._session()
    link = session._link
    proxy.refuses = True
    proxy.cut()
    await eventually(lambda: not link.connected)
    with session._lock:
        ends_at = link._grace_ends_at
        now = last_try = ends_at - link.welcome.grace_ms / 1000
        while now < ends_at:
            last_try, now = now, now + link._next_retry_s(now)
    assert ends_at - last_try < 0.01


async def test_a_worker_that_slows_down_gives_back_what_it_fetched(make_layer, monkeypatch):
    monkeypatch.setattr(_inboxes, "SHARED_IDLE_S", 600)
    monkeypatch.setattr(_inboxes, "_QUICK_S", 0.1)
    slow, idle = make_layer(), make_layer()
    await asyncio.gather(*(slow.send("jobs", {"n": n}) for n in range(100)))
    assert await numbers(slow, "jobs", 50) == [*range(50)]
    await counters(slow)
    await asyncio.sleep(0.15)
    assert await numbers(slow, "jobs", 1) == [50]
    assert await numbers(idle, "jobs", 49) == [*range(51, 100)]


async def test_a_message_wakes_few_of_many_receivers(layer, channel_of, monkeypatch):
    channel = await channel_of(layer)
    receivers = [asyncio.create_task(layer.receive(channel)) for _ in range(500)]
    await counter_reaches(layer, "subscriptions", 1)
    waits = []
    monkeypatch.setattr(layer._session()._loop_reader, "note_wait", lambda *_: waits.append(1))
    for n in range(400):
        await layer.send(channel, {"n": n})
    await eventually(lambda: sum(each.done() for each in receivers) == 400)
    assert sorted(each.result()["n"] for each in receivers if each.done()) == [*range(400)]
    assert len(waits) < 2000
    await cancel(*receivers)


async def test_a_message_passes_over_receivers_that_were_cancelled(layer, channel_of):
    channel = await channel_of(layer)
    receivers = [asyncio.create_task(layer.receive(channel)) for _ in range(100)]
    await asyncio.sleep(0)
    last = asyncio.create_task(receive(layer, channel))
    await counter_reaches(layer, "subscriptions", 1)
    send = asyncio.create_task(layer.send(channel, {"n": 1}))
    await asyncio.sleep(0)
    await cancel(*receivers)
    await send
    assert await last == {"n": 1}

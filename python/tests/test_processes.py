"""Forks and exits, and what the loop that reads the socket leaves behind."""

import asyncio
import contextlib
import contextvars
import gc
import os
import signal
import subprocess
import weakref

import pytest

from support import counter_reaches, eventually, numbers, python_command, receive, run


@pytest.mark.parametrize("target", ["work", "threading.Timer(0.1, work).start"])
async def test_a_multiprocessing_child_gives_back_what_it_fetched(broker, layer, target):
    await asyncio.gather(*(layer.send("jobs", {"n": n}) for n in range(100)))
    script = f"""
        import multiprocessing, threading
        async def main():
            await layer.group_add("room", await layer.new_channel())
            for _ in range(50):
                await layer.receive("jobs")
        def work():
            asyncio.run(main())
        def child():
            async_to_sync(layer.group_members)("room")
            {target}()
        multiprocessing.get_context("fork").Process(target=child).start()
    """
    assert run(python_command(broker.url, script)).stderr == ""
    assert await layer.group_members("room") == []
    assert await numbers(layer, "jobs", 50) == [*range(50, 100)]


def test_a_daemon_that_keeps_its_parents_loop_does_not_spin(broker):
    script = """
        import select, selectors
        class Counting(selectors.DefaultSelector):
            turns = 0
            def select(self, timeout):
                self.turns += 1
                return super().select(timeout)
        async def busy():
            for _ in range(40):
                await layer.group_send("room", {})
        loop = asyncio.SelectorEventLoop(selector := Counting())
        loop.run_until_complete(busy())
        session = layer._session()
        connection = session._loop_reader.connection
        # An answer that the parent never reads leaves the descriptor readable for good.
        with session._lock:
            while not select.select([connection], [], [], 0.1)[0]:
                session._link.read()
                session._link.transmit(0, True)
            if os.fork():
                os._exit(0)
        loop.run_until_complete(busy())
        selector.turns = 0
        loop.run_until_complete(asyncio.sleep(0.2))
        print(selector.turns)
    """
    assert int(run(python_command(broker.url, script)).stdout) < 20


async def test_the_reading_loop_keeps_no_consumers_context(layer):
    class User:
        pass

    current = contextvars.ContextVar("current")

    async def consumer():
        current.set(user := User())
        channel = await layer.new_channel()
        for n in range(20):
            await layer.send(channel, {"n": n})
            await receive(layer, channel)
        return weakref.ref(user)

    user = await asyncio.create_task(consumer())
    assert layer._session()._loop_reader.connection, "the loop should have taken over the reading"
    await eventually(lambda: gc.collect() >= 0 and user() is None)


async def test_a_group_send_held_during_a_restart_reaches_every_process(broker, layer, caplog):
    script = """
        async def main():
            await layer.group_add("room", channel := await layer.new_channel())
            print("ready", flush=True)
            print([(await asyncio.wait_for(layer.receive(channel), 15))["n"] for _ in range(2)])
        asyncio.run(main())
    """
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL, "text": True}
    with contextlib.ExitStack() as stack:
        command = python_command(broker.url, script)
        members = [stack.enter_context(subprocess.Popen(command, **pipes)) for _ in range(4)]
        assert [member.stdout.readline() for member in members] == ["ready\n"] * 4
        assert len(await layer.group_members("room")) == 4
        # So that this one surely comes back after the send.
        members[0].send_signal(signal.SIGSTOP)
        os.waitpid(members[0].pid, os.WUNTRACED)
        try:
            broker.kill()
            await eventually(lambda: "Cannot reach" in caplog.text)
            held = asyncio.create_task(layer.group_send("room", {"n": 0}))
            await asyncio.to_thread(broker.start)
            await held
        finally:
            members[0].send_signal(signal.SIGCONT)
        await counter_reaches(layer, "memberships", 4)
        await layer.group_send("room", {"n": 1})
        assert [member.stdout.read() for member in members] == ["[0, 1]\n"] * 4

"""The connection without keys: its parser, its peers, and the loop that reads it."""

import asyncio
import os
import random
import signal
import socket
import subprocess
import threading

import pytest

from headrace import _plain, _zmtp
from headrace.errors import HeadraceError
from support import (
    TIMEOUT_S,
    counter_reaches,
    counters,
    eventually,
    numbers,
    python_command,
    receive,
    run,
)

READY = _zmtp.GREETING + _zmtp.ready_command(b"peer")


def parse(pieces):
    events = []
    parser = _zmtp.Parser(events.append, events.append)
    return [frame for piece in pieces for frame in parser.feed(piece)], events


def split(stream, chance):
    cuts = sorted(chance.sample(range(1, len(stream)), chance.choice([1, 5, 60])))
    return [stream[start:end] for start, end in zip([0, *cuts], [*cuts, None], strict=True)]


@pytest.fixture(params=["tcp", "ipc"])
def any_broker(request, make_broker, tmp_path_factory):
    is_tcp = request.param == "tcp"
    return make_broker() if is_tcp else make_broker(f"ipc://{tmp_path_factory.mktemp('ipc')}/s")


async def read_on_this_loop(layer):
    async def is_reading():
        await layer.group_send("nobody", {})
        return layer._session()._loop_reader.connection

    await eventually(is_reading)


def test_a_stream_parses_the_same_wherever_it_is_split():
    for seed in range(200):
        chance = random.Random(seed)
        frames = [chance.randbytes(chance.choice([0, 1, 9, 255, 256, 70_000])) for _ in range(6)]
        written = [*map(_zmtp.frame, frames)]
        written.insert(chance.randrange(7), _zmtp.frame(b"\x04PING" + bytes(300), _zmtp.COMMAND))
        pieces = split(READY + b"".join(written), chance)
        assert parse(pieces) == (frames, [b"NULL", b"READY", b"PING"]), seed


def test_a_frame_comes_out_with_its_last_byte():
    parser = _zmtp.Parser(lambda _: None, lambda _: None)
    assert not any(parser.feed(bytes([byte])) for byte in READY)
    for body in b"", b"x", bytes(255), bytes(256):
        *early, last = (parser.feed(bytes([byte])) for byte in _zmtp.frame(body))
        assert not any(early) and last == [body]


def test_noise_is_parsed_or_refused_the_same_wherever_it_is_split():
    def outcome(pieces):
        try:
            return parse(pieces)
        except HeadraceError as error:
            return error.code

    for seed in range(500):
        chance = random.Random(seed)
        stream = READY + bytes(chance.choices([0, 0, 0, 0, 0, 1, 2, 4, 6, 255], k=40))
        assert outcome(split(stream, chance)) == outcome([stream]), seed


@pytest.mark.parametrize(
    ("answer", "error"),
    [
        (b"-ERR unknown command\r\n", "PROTOCOL_MISMATCH.*not a Headrace broker"),
        (READY + b"\x02" + b"\xff" * 8, "PROTOCOL_MISMATCH.*not a Headrace broker"),
        (READY + _zmtp.frame(b"no batch"), "PROTOCOL_MISMATCH.*bad batch"),
        (_zmtp.GREETING.replace(b"NULL\0", b"CURVE"), "UNAUTHORIZED.*wants keys.*server_key"),
        (_zmtp.GREETING + _zmtp.frame(b"\x05ERROR\0", _zmtp.COMMAND), "UNAUTHORIZED.*refused"),
    ],
    ids=["another server", "huge frame", "another ROUTER", "keys", "refusal"],
)
async def test_a_wrong_peer_is_named(layer_at, answer, error):
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(TIMEOUT_S)
        layer = layer_at(server.getsockname(), timeout=TIMEOUT_S)
        send = asyncio.create_task(layer.send("jobs", {}))
        with (await asyncio.to_thread(server.accept))[0] as peer:
            peer.sendall(answer)
            with pytest.raises(HeadraceError, match=error):
                await send


async def test_a_host_name_is_looked_up_without_holding_up_timeouts(broker, layer_at, monkeypatch):
    answers, look_up = threading.Event(), socket.getaddrinfo

    def slow_look_up(host, *rest):
        answers.wait(TIMEOUT_S)
        if host != b"broker.test":
            raise socket.gaierror("no such name")
        return look_up("127.0.0.1", *rest)

    monkeypatch.setattr(socket, "getaddrinfo", slow_look_up)
    url = broker.url.replace("127.0.0.1", "broker.test")
    patient = asyncio.create_task(layer_at(url, timeout=TIMEOUT_S).send("jobs", {}))
    hasty = layer_at(url, timeout=0.1)
    for _ in range(2):
        sends = (hasty.send("jobs", {}) for _ in range(20))
        errors = await asyncio.gather(*sends, return_exceptions=True)
        assert {error.code for error in errors} == {"TIMEOUT"}
    assert hasty._session()._loop_reader.connection is None
    assert not patient.done()
    answers.set()
    await patient
    with pytest.raises(HeadraceError, match=r"'other\.test' was not found"):
        await layer_at("tcp://other.test:1", timeout=1).send("jobs", {})


async def test_messages_larger_than_the_sockets_buffers_keep_their_order(any_broker, layer_at):
    layer = layer_at(any_broker.url)
    channel = await layer.new_channel()
    await read_on_this_loop(layer)
    chance = random.Random(1)
    messages = [{"bytes": chance.randbytes(size)} for size in [4_000_000, 1, 300_000, 0] * 3]
    await asyncio.gather(*(layer.send(channel, message) for message in messages))
    assert [await receive(layer, channel) == message for message in messages] == [True] * 12
    assert layer._session()._link._attempts == 1


async def test_the_thread_takes_over_from_a_blocked_loop(any_broker, layer_at):
    layer, sender = layer_at(any_broker.url), layer_at(any_broker.url)
    channel = await layer.new_channel()
    waiting = asyncio.create_task(receive(layer, channel))
    await counter_reaches(layer, "subscriptions", 1)
    await read_on_this_loop(layer)
    session = layer._session()

    async def send_and_watch():
        await sender.send(channel, {"bytes": bytes(4_000_000)})
        await eventually(lambda: session._inboxes.by_channel[channel].buffer)

    other = threading.Thread(target=asyncio.run, args=(send_and_watch(),))
    other.start()
    other.join()
    assert session._loop_reader.connection is None
    assert len((await waiting)["bytes"]) == 4_000_000
    assert session._link._attempts == 1
    await read_on_this_loop(layer)


async def test_a_reading_loop_follows_a_restart(any_broker, layer_at):
    layer = layer_at(any_broker.url, timeout=TIMEOUT_S)
    await read_on_this_loop(layer)
    waiting = asyncio.create_task(numbers(layer, "jobs", 1))
    any_broker.kill()
    await eventually(lambda: not layer._session()._link.connected)
    any_broker.start()
    await layer.send("jobs", {"n": 1})
    assert await waiting == [1]
    await read_on_this_loop(layer)


def test_what_a_peer_does_not_read_is_bounded(tmp_path_factory, monkeypatch):
    monkeypatch.setattr(_plain, "_MAX_UNWRITTEN_FRAMES", 10)
    path = f"{tmp_path_factory.mktemp('ipc')}/s"
    with socket.create_server(path, family=socket.AF_UNIX):
        connection = _plain.PlainConnection(path, b"hello", lambda: None)
        connection.maintain()
        connection.send(bytes(4_000_000))
        for _ in range(10):
            assert not connection.broken
            connection.send(b"pong")
        assert connection.broken
        connection.close()


async def test_a_forked_child_does_not_hide_its_parents_death(make_broker, layer_at):
    broker = make_broker(graceMs=100, silenceMs=600_000)
    script = """
        async def main():
            await layer.group_add("room", await layer.new_channel())
            while not layer._session()._loop_reader.connection:
                await layer.group_send("nobody", {})
            if not os.fork():
                print("forked", flush=True)
            sys.stdin.read()
            os._exit(0)
        asyncio.run(main())
    """
    layer = layer_at(broker.url)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(python_command(broker.url, script), **pipes) as parent:
        assert parent.stdout.readline() == "forked\n"
        assert (await counters(layer))["memberships"] == 1
        os.kill(parent.pid, signal.SIGKILL)
        await counter_reaches(layer, "memberships", 0)


def test_a_receiver_that_exits_does_not_strand_those_woken_with_it(broker):
    script = """
        async def member(channel):
            await layer.receive(channel)
            sys.exit()
        async def start():
            channels = [await layer.new_channel() for _ in range(3)]
            for channel in channels:
                await layer.group_add("room", channel)
            members = [asyncio.create_task(member(channel)) for channel in channels]
            for _ in range(20):
                await layer.group_send("nobody", {})
            return members
        loop = asyncio.new_event_loop()
        members = loop.run_until_complete(start())
        send = loop.create_task(layer.group_send("room", {}))
        for _ in members:
            try:
                loop.run_forever()
            except SystemExit:
                pass
        print([type(each.exception()).__name__ for each in members])
    """
    assert run(python_command(broker.url, script)).stdout == f"{['SystemExit'] * 3}\n"


def test_a_layer_without_keys_does_not_import_pyzmq(broker):
    script = """
        async_to_sync(layer.send)("jobs", {})
        print("zmq" in sys.modules)
    """
    assert run(python_command(broker.url, script)).stdout == "False\n"

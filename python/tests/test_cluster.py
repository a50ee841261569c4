"""The layer, unchanged, on two brokers that a real NATS server joins."""

import os
import re
import subprocess

import pytest
from channels.exceptions import ChannelFull

from support import eventually, numbers, receive


@pytest.fixture
def nats_url(tmp_path):
    command = ["nats-server", "-a", "127.0.0.1", "-p", "-1", "-js", "-sd", tmp_path]
    env = {"PATH": f"{os.environ['PATH']}:/usr/sbin"}
    with subprocess.Popen(command, env=env, stderr=subprocess.PIPE, text=True) as server:
        lines = (re.search(r"client connections on (\S+)", line) for line in server.stderr)
        yield f"nats://{next(filter(None, lines))[1]}"
        server.kill()


@pytest.fixture(params=["", "site"])
def layers(nats_url, make_broker, layer_at, request):
    cluster = {"servers": nats_url, "channels": ["jobs", "site:jobs"]}
    config = {"prefix": request.param, "capacity": 10}
    return [layer_at(make_broker(cluster=cluster).url, **config) for _ in range(2)]


async def test_groups_and_process_channels_span_brokers(layers):
    near, far = layers
    here, there = await near.new_channel(), await far.new_channel()
    await far.group_add("room", there)
    await far.group_add("room", here)

    async def sees_both():
        return sorted(await near.group_members("room")) == sorted([here, there])

    await eventually(sees_both)
    for n in range(5):
        await near.group_send("room", {"n": n})
    assert await numbers(near, here, 5) == await numbers(far, there, 5) == [*range(5)]

    await near.group_discard("room", there)
    await near.group_send("room", {"n": "not for it"})
    await near.send(there, {"n": b"\0direct"})
    assert await receive(far, there) == {"n": b"\0direct"}


async def test_a_full_channel_on_the_other_broker_refuses(layers):
    near, far = layers
    there = await far.new_channel()
    await far.group_add("room", there)
    for n in range(10):
        await near.send(there, {"n": n})
    with pytest.raises(ChannelFull):
        await near.send(there, {"n": 10})
    assert await numbers(far, there, 10) == [*range(10)]


async def test_a_worker_on_one_broker_gets_jobs_from_the_other(layers):
    near, far = layers
    for n in range(10):
        await near.send("jobs", {"n": n})
    with pytest.raises(ChannelFull):
        await near.send("jobs", {"n": 10})
    assert await numbers(far, "jobs", 10) == [*range(10)]


async def test_flush_clears_both_brokers(layers):
    near, far = layers
    there = await far.new_channel()
    await far.group_add("room", there)
    await eventually(lambda: near.group_members("room"))
    await near.send("jobs", {"n": "flushed"})
    await near.flush()
    assert await far.group_members("room") == []
    await near.send("jobs", {"n": "kept"})
    assert await receive(far, "jobs") == {"n": "kept"}

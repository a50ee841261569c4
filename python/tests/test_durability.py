import os
import resource
import subprocess

import pytest

from headrace.errors import HeadraceError
from support import ROOT, Broker, counter_reaches, counters, numbers, receive


class DurableServe(Broker):
    """`headrace serve --data-dir`, given by its variable."""

    def __init__(self, folder):
        self.folder = folder
        super().__init__()

    def start(self):
        command = ["node", "dist/cli/main.js", "serve", "--listen", self.url]
        env = {**os.environ, "HEADRACE_DATA_DIR": str(self.folder)}
        self.process = subprocess.Popen(command, cwd=ROOT, env=env, stdout=subprocess.PIPE)
        self.url = self.process.stdout.readline().decode().removeprefix("Listening on ").strip()
        assert self.url, "the broker did not start"

    def crash_and_restart(self):
        self.kill()
        self.start()


@pytest.fixture
def broker(tmp_path):
    broker = DurableServe(tmp_path / "data")
    yield broker
    broker.kill()


async def test_named_channels_and_their_memberships_outlast_a_crash(broker, make_layer):
    layer = make_layer()
    own = await layer.new_channel()
    await layer.send("jobs", {"n": 1})
    for member in "jobs", "gone", own:
        await layer.group_add("room", member)
    await layer.group_discard("room", "gone")
    await layer.group_send("room", {"n": 2})
    await layer.close()
    broker.crash_and_restart()

    assert await layer.group_members("room") == ["jobs"]
    assert (await counters(layer))["queued"] == 2
    await layer.group_send("room", {"n": 3})
    assert await numbers(layer, "jobs", 3) == [1, 2, 3]


async def test_what_was_flushed_stays_away(broker, make_layer):
    layer, other = make_layer(prefix="a"), make_layer(prefix="b")
    for each in layer, other:
        await each.send("jobs", {"n": 1})
        await each.group_add("room", "jobs")
    await layer.flush()
    for each in layer, other:
        await each.close()
    broker.crash_and_restart()

    assert await layer.group_members("room") == []
    assert await other.group_members("room") == ["jobs"]
    assert (await counters(layer))["queued"] == 1


async def test_the_layers_expiry_holds_across_a_restart(broker, make_layer):
    brief, patient = make_layer(expiry=0.2), make_layer()
    await patient.send("jobs", {"n": 1})
    await brief.send("jobs", {"n": 2})
    for each in brief, patient:
        await each.close()
    broker.crash_and_restart()

    await counter_reaches(patient, "queued", 1)
    assert await receive(patient, "jobs") == {"n": 1}


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs prlimit")
async def test_a_full_disk_refuses_sends_and_loses_none(broker, make_layer):
    layer = make_layer()
    resource.prlimit(broker.process.pid, resource.RLIMIT_FSIZE, (2**22, 2**22))
    sent = []

    async def fill():
        for n in range(100):
            await layer.send("jobs", {"n": n, "padding": bytes(2**17)})
            sent.append(n)

    with pytest.raises(HeadraceError, match=r"disk .* is full") as refusal:
        await fill()
    assert refusal.value.code == "BROKER_FULL"
    assert sent
    assert await numbers(layer, "jobs", len(sent)) == sent

import asyncio
import contextlib
import json
import socket
import subprocess
import sys
import textwrap
import threading
import time
from pathlib import Path

from headrace._generated.OpKind import OpKind
from headrace._generated.Report import Report
from headrace._ops import Operation

ROOT = Path(__file__).parents[2]
TIMEOUT_S = 20

BROKER = """
const [options] = process.argv.slice(1);
require("headrace").Broker.start(JSON.parse(options)).then((b) => console.log(b.endpoints[0]));
process.stdin.on("end", () => process.exit()).resume();
"""


class Broker:
    """A broker in a process of its own, which ends with this one."""

    def __init__(self, url="tcp://127.0.0.1:0", **options):
        self.url, self.options = url, options
        self.start()

    def start(self):
        options = json.dumps({"listen": [self.url], **self.options})
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self.process = subprocess.Popen(["node", "-e", BROKER, options], cwd=ROOT, **pipes)
        self.url = self.process.stdout.readline().decode().strip()
        assert self.url, "the broker did not start"

    def kill(self):
        with self.process:
            self.process.kill()


class Proxy:
    """Forwards TCP to a broker, and can cut, refuse or delay connections, or drop answers."""

    def __init__(self, url):
        self.drops_answers = self.refuses = False
        self.delay_s = 0
        self._target = ("127.0.0.1", int(url.rpartition(":")[2]))
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._sockets, self._muted = [], []
        self.url = f"tcp://127.0.0.1:{self._listener.getsockname()[1]}"
        threading.Thread(target=self._accept, daemon=True).start()

    def mute(self):
        """Silences the open connections, but not later ones."""
        self._muted = [*self._sockets]

    def cut(self):
        while self._sockets:
            with contextlib.suppress(OSError):
                self._sockets.pop().shutdown(socket.SHUT_RDWR)

    def close(self):
        with contextlib.suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()
        self.cut()

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                client = self._listener.accept()[0]
                threading.Thread(target=self._serve, args=(client,), daemon=True).start()

    def _serve(self, client):
        if self.refuses:
            client.close()
            return
        time.sleep(self.delay_s)
        with contextlib.suppress(OSError), client, socket.create_connection(self._target) as broker:
            for end in client, broker:
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                self._sockets.append(end)
            answers = threading.Thread(
                target=self._forward, args=(broker, client, True), daemon=True
            )
            answers.start()
            self._forward(client, broker, False)
            answers.join()

    def _forward(self, source, sink, is_answer):
        with contextlib.suppress(OSError):
            while data := source.recv(65536):
                if not (is_answer and (self.drops_answers or sink in self._muted)):
                    sink.sendall(data)
        with contextlib.suppress(OSError):
            sink.shutdown(socket.SHUT_RDWR)


def free_url():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return f"tcp://127.0.0.1:{probe.getsockname()[1]}"


async def eventually(condition):
    deadline = time.monotonic() + TIMEOUT_S
    while True:
        result = condition()
        if await result if asyncio.iscoroutine(result) else result:
            return
        assert time.monotonic() < deadline, "the condition never held"
        await asyncio.sleep(0.01)


async def counters(layer):
    report = Report.GetRootAs(await layer._perform(Operation(OpKind.Stats)))
    rows = map(report.Counters, range(report.CountersLength()))
    return {row.Name().decode(): row.Value() for row in rows}


async def counter_reaches(layer, name, value):
    async def holds():
        return (await counters(layer))[name] == value

    await eventually(holds)


async def receive(layer, channel):
    return await asyncio.wait_for(layer.receive(channel), TIMEOUT_S)


async def numbers(layer, channel, count):
    return [(await receive(layer, channel))["n"] for _ in range(count)]


async def cancel(*tasks):
    for task in tasks:
        task.cancel()
    await asyncio.gather(*tasks, return_exceptions=True)


def python_command(url, script, **config):
    """The script finds a `layer`."""
    head = (
        "import asyncio, os, signal, sys\n"
        "from asgiref.sync import async_to_sync\n"
        "from headrace.channels import HeadraceChannelLayer\n"
        f"layer = HeadraceChannelLayer([{url!r}], **{config!r})\n"
    )
    return [sys.executable, "-c", head + textwrap.dedent(script)]


def run(command):
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=TIMEOUT_S)
    assert done.returncode == 0, done.stderr
    return done


def run_node(script, *args):
    return run(["node", "--input-type=module", "-e", script, *args]).stdout

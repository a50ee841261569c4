import os
import re
import shutil
import signal
import subprocess
import sys
import types

import pytest

from headrace import _autostart, _settings
from support import ROOT, TIMEOUT_S, free_url, numbers

CLI = ROOT / "dist/cli/main.js"


@pytest.fixture
def start_django(tmp_path):
    """Returns what each worker logged, and stops the brokers that they started."""
    brokers = []

    def start(config, workers=1, then="", path=os.environ["PATH"], **settings):
        layer = {"BACKEND": "headrace.channels.HeadraceChannelLayer", "CONFIG": config}
        settings |= {"INSTALLED_APPS": ["headrace"], "CHANNEL_LAYERS": {"default": layer}}
        script = (
            "import asyncio, django, django.conf, channels.layers\n"
            f"django.conf.settings.configure(**{settings!r})\n"
            f"django.setup()\nlayer = channels.layers.get_channel_layer()\n{then}"
        )
        env = {**os.environ, "PATH": path, "TMPDIR": str(tmp_path)}
        options = {"stderr": subprocess.PIPE, "text": True, "env": env}
        running = [
            subprocess.Popen([sys.executable, "-c", script], **options) for _ in range(workers)
        ]
        logs = [worker.communicate(timeout=2 * TIMEOUT_S)[1] for worker in running]
        brokers.extend(re.findall(r"as process (\d+)", "".join(logs)))
        assert [worker.returncode for worker in running] == [0] * workers, logs
        return logs

    yield start
    for pid in brokers:
        os.kill(int(pid), signal.SIGTERM)


@pytest.mark.parametrize("transport", ["tcp", "ipc"])
async def test_racing_workers_end_with_one_broker(
    start_django, layer_at, tmp_path, tmp_path_factory, transport
):
    url = free_url() if transport == "tcp" else f"ipc://{tmp_path_factory.mktemp('ipc')}/socket"
    send = "asyncio.run(layer.send('jobs', {'n': 1}))"
    logs = start_django({"hosts": [url]}, 3, send, HEADRACE_COMMAND=["node", str(CLI)])
    assert [log[:16] for log in sorted(logs)] == ["", "", "Started a broker"]
    [log_file] = tmp_path.glob("*.log")
    assert f"It logs to {log_file}\n" in max(logs)
    assert f"Listening on {url}" in log_file.read_text()
    layer = layer_at(url)
    assert await numbers(layer, "jobs", 3) == [1, 1, 1]
    await layer.close()


def test_the_command_is_found_on_path_or_explained(start_django, tmp_path):
    config = {"hosts": [free_url()]}
    assert "HEADRACE_COMMAND" in start_django(config, path=str(tmp_path))[0]
    command = tmp_path / "headrace"
    command.write_text(f'#!/bin/sh\nexec "{shutil.which("node")}" "{CLI}" "$@"\n')
    command.chmod(0o700)
    assert "Started a broker" in start_django(config, path=str(tmp_path))[0]
    assert start_django(config, path=str(tmp_path)) == [""]


def test_a_command_that_fails_is_quoted_without_its_arguments(start_django):
    command = [sys.executable, "-c", "import sys; sys.exit('no ' + 'addon')", "hunter2"]
    [log] = start_django({"hosts": [free_url()]}, HEADRACE_COMMAND=command)
    assert "no addon" in log and "hunter2" not in log


def test_no_open_broker_is_started_for_a_layer_with_keys(start_django):
    keys = dict.fromkeys(["server_key", "public_key", "secret_key"], "a" * 40)
    [log] = start_django({"hosts": [free_url()], **keys}, HEADRACE_COMMAND=["node", str(CLI)])
    assert "Start it yourself" in log


def test_a_broker_that_reports_progress_is_given_time_to_load(monkeypatch, tmp_path):
    log_path = tmp_path / "log"
    lines = [b"loading\n"] * 10 + [b"Listening on it\n"]
    with log_path.open("w+b", buffering=0) as log:
        # Each wait takes half of the time allowed, and brings one more line.
        monkeypatch.setattr(_autostart, "monotonic", lambda: -len(lines) * _autostart._START_S / 2)
        clock = types.SimpleNamespace(sleep=lambda _: log.write(lines.pop(0)))
        monkeypatch.setattr(_autostart, "time", clock)
        started = []
        monkeypatch.setattr(_autostart.logger, "warning", lambda *args: started.append(args[2]))
        endpoint = _settings.parse_endpoint([free_url()], (None, None, None))
        command = [sys.executable, "-c", "import signal; signal.pause()"]
        assert _autostart._run(endpoint, command, log) is None
    os.kill(started[0], signal.SIGTERM)

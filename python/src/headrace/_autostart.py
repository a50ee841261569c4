"""Starts `headrace serve`. Only one broker can bind an address, so racing workers need no lock."""

import ipaddress
import os
import shlex
import shutil
import socket
import subprocess
import tempfile
import threading
import time
from collections.abc import Sequence
from typing import IO

from ._clocks import monotonic
from ._settings import Endpoint
from ._wakeups import logger

_START_S = 20.0
_POLL_S = 0.02
# Another worker's broker may hold the address for a moment before it listens.
_OTHER_BROKER_S = 1.0

Command = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]


def ensure_broker(endpoint: Endpoint, command: Command) -> None:
    """Failure is only a warning, so that management commands still run without a broker."""
    if not _is_local(endpoint) or _is_listening(endpoint):
        return
    if problem := _start(endpoint, _words(command)):
        logger.warning("No broker answers at %s, and none was started: %s", endpoint.url, problem)


def _words(command: Command) -> list[str]:
    if isinstance(command, str):
        return shlex.split(command)
    parts = [command] if isinstance(command, os.PathLike) else command
    return [os.fspath(part) for part in parts]


def _is_local(endpoint: Endpoint) -> bool:
    if isinstance(endpoint.address, str):
        return True
    try:
        return ipaddress.ip_address(endpoint.address[0]).is_loopback
    except ValueError:
        return False


def _is_listening(endpoint: Endpoint) -> bool:
    try:
        if isinstance(endpoint.address, str):
            with socket.socket(socket.AF_UNIX) as probe:
                probe.settimeout(1)
                probe.connect(endpoint.address)
        else:
            socket.create_connection(endpoint.address, timeout=1).close()
    except OSError:
        return False
    return True


def _start(endpoint: Endpoint, command: list[str]) -> str | None:
    """Returns what went wrong, if anything."""
    if endpoint.keys:
        return "the layer has keys, and only you have the broker's secret key. Start it yourself."
    # Arguments are never quoted, since they may hold a secret.
    program = command[0] if command else ""
    if not shutil.which(program):
        return (
            f"the command {program!r} was not found. It comes with Headrace's Node "
            "package: run `bash scripts/setup.sh && npm link` in a checkout of Headrace, or set "
            'HEADRACE_COMMAND = ["node", "/path/to/headrace/dist/cli/main.js"].'
        )
    try:
        with tempfile.NamedTemporaryFile(prefix="headrace-", suffix=".log", delete=False) as log:
            problem = _run(endpoint, command, log)
    except OSError as error:
        return str(error)
    if problem is None:
        return None
    os.unlink(log.name)
    deadline = monotonic() + _OTHER_BROKER_S
    while not _is_listening(endpoint):
        if monotonic() > deadline:
            return f"{program!r} {problem}"
        time.sleep(_POLL_S)
    return None


def _run(endpoint: Endpoint, command: list[str], log: IO[bytes]) -> str | None:
    """Returns once the broker listens, or else what became of the command."""
    # Other workers rely on the broker, so it must outlive this one and hold none of its pipes.
    try:
        broker = subprocess.Popen(
            [*command, "serve", "--listen", endpoint.url],
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            start_new_session=True,
        )
    except OSError as error:
        return f"could not be run: {error}"
    deadline, seen = monotonic() + _START_S, b""
    while broker.poll() is None:
        # A broker with much to load reports its progress every second.
        if (logged := os.pread(log.fileno(), 65536, 0)) != seen:
            deadline, seen = monotonic() + _START_S, logged
        if b"\nListening on " in b"\n" + logged:
            threading.Thread(target=broker.wait, name="headrace-reaper", daemon=True).start()
            started = "Started a broker at %s as process %d. It logs to %s"
            logger.warning(started, endpoint.url, broker.pid, log.name)
            return None
        if monotonic() > deadline:
            broker.kill()
            broker.wait()
            return f"was not listening after {_START_S:g} s."
        time.sleep(_POLL_S)
    output = os.pread(log.fileno(), 4096, 0).decode(errors="replace").strip()
    return f"exited with status {broker.returncode}: {output!r}"

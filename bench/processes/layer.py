"""Sends or receives through any Channels layer, as workloads/django.ts directs.

Calls arrive on standard input and answers leave on standard output, each a line of JSON.
"""

import asyncio
import json
import sys
import time
import traceback
from collections import Counter
from typing import Any

from channels.layers import BaseChannelLayer, channel_layers
from django.conf import settings

TEXT = "x" * 64
DRAIN_SECONDS = 60


def send_to_parent(**message: object) -> None:
    print(json.dumps(message), flush=True)


class LayerProcess:
    layer: BaseChannelLayer

    def __init__(self) -> None:
        self.sent = 0
        self.limit = 0
        self.limit_raised = asyncio.Event()
        self.received: dict[str, int] = {}
        self.latencies_ns: list[int] = []

    async def configure(self, backend: str, config: dict[str, object]) -> None:
        settings.configure(CHANNEL_LAYERS={"default": {"BACKEND": backend, "CONFIG": config}})
        self.layer = channel_layers["default"]

    async def open_channels(self, count: int, group: str | None) -> list[str]:
        for _ in range(count):
            channel = await self.layer.new_channel()
            self.received[channel] = 0
            if group is not None:
                await self.layer.group_add(group, channel)
        return list(self.received)

    async def consume(self, report_every: int, timed: bool) -> None:
        """Runs a task for each channel, and reports the progress of the slowest."""
        reached: Counter[int] = Counter()

        async def consume_channel(channel: str) -> None:
            count = 0
            while True:
                message = await self.layer.receive(channel)
                if timed:
                    self.latencies_ns.append(time.monotonic_ns() - message["sent_ns"])
                if message["number"] != count or message["text"] != TEXT:
                    raise RuntimeError(f"Message {count} was due on {channel}, not {message}")
                self.received[channel] = count = count + 1
                if count % report_every == 0:
                    reached[count] += 1
                    if reached[count] == len(self.received):
                        del reached[count]
                        send_to_parent(report=count)

        await asyncio.gather(*map(consume_channel, self.received))

    async def drain(self, total: int) -> None:
        deadline = time.monotonic() + DRAIN_SECONDS
        while (counts := set(self.received.values())) != {total}:
            if max(counts) > total or time.monotonic() > deadline:
                raise RuntimeError(f"{total} were due on each channel, and {sorted(counts)} came")
            await asyncio.sleep(0.002)

    async def take_percentiles(self) -> dict[str, float]:
        """In microseconds."""
        ranked = sorted(self.latencies_ns)
        self.latencies_ns.clear()
        return {f"p{rank}": ranked[len(ranked) * rank // 100] / 1000 for rank in (50, 99)}

    async def allow(self, limit: int) -> None:
        self.limit = limit
        self.limit_raised.set()

    async def produce(
        self, target: str, to_group: bool, seconds: float, pause_seconds: float
    ) -> int:
        """Awaits each send in turn, as a consumer does. Returns the count of all rounds so far."""
        send = self.layer.group_send if to_group else self.layer.send
        end = time.monotonic() + seconds
        while True:
            while self.sent >= self.limit:
                self.limit_raised.clear()
                await self.limit_raised.wait()
            if pause_seconds:
                await asyncio.sleep(pause_seconds)
            # All of a machine's processes share the monotonic clock.
            now_ns = time.monotonic_ns()
            message = {"type": "chat.line", "number": self.sent, "sent_ns": now_ns, "text": TEXT}
            await send(target, message)
            self.sent += 1
            if time.monotonic() >= end:
                return self.sent


async def answer(process: LayerProcess, call: dict[str, Any]) -> None:
    try:
        send_to_parent(id=call["id"], result=await getattr(process, call["name"])(*call["args"]))
    except Exception:
        send_to_parent(id=call["id"], error=traceback.format_exc())


async def serve_to_parent() -> None:
    process = LayerProcess()
    calls = asyncio.StreamReader()
    loop = asyncio.get_running_loop()
    await loop.connect_read_pipe(lambda: asyncio.StreamReaderProtocol(calls), sys.stdin)
    running: set[asyncio.Task[None]] = set()
    async for line in calls:
        task = asyncio.create_task(answer(process, json.loads(line)))
        running.add(task)
        task.add_done_callback(running.discard)


if __name__ == "__main__":
    asyncio.run(serve_to_parent())

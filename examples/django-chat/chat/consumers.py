"""Ordinary Channels consumers: only the settings know of Headrace."""

import json
import re
from typing import TypedDict

from asgiref.sync import async_to_sync
from channels.consumer import SyncConsumer
from channels.exceptions import ChannelFull
from channels.generic.websocket import AsyncWebsocketConsumer

ROOM = "lobby"
FACTOR_CHANNEL = "factor"
MAX_LINE_LENGTH = 1000


class Line(TypedDict):
    name: str
    text: str


class FactorJob(TypedDict):
    number: int


class RoomConsumer(AsyncWebsocketConsumer):
    """One for each browser, in whichever Daphne process it reached."""

    async def connect(self) -> None:
        await self.channel_layer.group_add(ROOM, self.channel_name)
        await self.accept()

    async def disconnect(self, code: int) -> None:
        await self.channel_layer.group_discard(ROOM, self.channel_name)

    async def receive(self, text_data: str | None = None, bytes_data: bytes | None = None) -> None:
        try:
            content = json.loads(text_data or "")
        except ValueError:
            content = None
        match content:
            case {"name": str(name), "text": str(text)}:
                await self.say(name, text)
            case _:
                await self.refuse("A line is JSON with a name and a text.")

    async def say(self, name: str, text: str) -> None:
        if len(name) + len(text) > MAX_LINE_LENGTH:
            await self.refuse(f"A line has at most {MAX_LINE_LENGTH} characters.")
        elif text.startswith("/"):
            await self.queue_job(text)
        else:
            line = {"type": "chat.line", "name": name, "text": text}
            await self.channel_layer.group_send(ROOM, line)

    async def queue_job(self, command: str) -> None:
        if not (found := re.fullmatch(r"/factor ([1-9][0-9]{0,11})", command)):
            await self.refuse("Try /factor 360, with up to 12 digits.")
            return
        job = {"type": "factor", "number": int(found[1])}
        try:
            await self.channel_layer.send(FACTOR_CHANNEL, job)
        except ChannelFull:
            await self.refuse("Too many numbers are waiting. Is the worker running?")

    async def refuse(self, reason: str) -> None:
        await self.chat_line({"name": "server", "text": reason})

    async def chat_line(self, line: Line) -> None:
        await self.send(json.dumps({"name": line["name"], "text": line["text"]}))


class FactorConsumer(SyncConsumer):
    """Runs under `runworker`, so that slow arithmetic holds up no WebSocket."""

    def factor(self, job: FactorJob) -> None:
        product = " * ".join(map(str, prime_factors(job["number"]))) or "1"
        line = {"type": "chat.line", "name": "worker", "text": f"{job['number']} = {product}"}
        async_to_sync(self.channel_layer.group_send)(ROOM, line)


def prime_factors(number: int) -> list[int]:
    factors = []
    divisor = 2
    while divisor * divisor <= number:
        if number % divisor == 0:
            factors.append(divisor)
            number //= divisor
        else:
            divisor += 1
    return [*factors, number] if number > 1 else factors

"""The Channels layer."""

import asyncio
import contextlib
import os
import secrets
import weakref
from typing import Any

from channels.exceptions import ChannelFull, MessageTooLarge
from channels.layers import BaseChannelLayer

from . import _ops, _settings
from ._bodies import Message, pack
from ._flush import flush_all
from ._inboxes import Inbox
from ._ops import Operation
from ._session import Session
from ._wire import read_names
from .errors import HeadraceError

__all__ = ["HeadraceChannelLayer"]

_MAX_NAME_BYTES = 255
_MAX_CHECKED_NAMES = 4096


def _begin_close(sessions: dict[int, Session]) -> None:
    for session in [*sessions.values()]:
        session.begin_close()


class HeadraceChannelLayer(BaseChannelLayer):
    """A channel layer on a Headrace broker, for any number of threads, loops and forks."""

    extensions = ["groups", "flush"]  # noqa: RUF012
    ChannelFull = ChannelFull
    MessageTooLarge = MessageTooLarge

    def __init__(
        self,
        hosts: object = None,
        prefix: str = "",
        expiry: float = 60,
        group_expiry: float = 86400,
        capacity: int = 100,
        channel_capacity: dict[Any, int] | None = None,
        *,
        timeout: float = 5,
        server_key: str | bytes | None = None,
        public_key: str | bytes | None = None,
        secret_key: str | bytes | None = None,
        **others: object,
    ) -> None:
        _settings.refuse_others(others)
        _settings.require_capacity("capacity", capacity)
        _settings.require_capacities(channel_capacity or {})
        self._endpoint = _settings.parse_endpoint(hosts, (server_key, public_key, secret_key))
        self._prefix = _settings.parse_prefix(prefix)
        self._expiry_ms = _settings.parse_ms("expiry", expiry)
        self._group_expiry_ms = _settings.parse_ms("group_expiry", group_expiry)
        self._timeout_s = _settings.parse_ms("timeout", timeout) / 1000
        self.prefix = prefix
        self.expiry = expiry  # type: ignore[assignment]
        self.group_expiry = group_expiry
        self.capacity = capacity
        compiled = self.compile_capacities(channel_capacity or {})
        self.channel_capacity = compiled  # type: ignore[assignment]
        # Names that have passed their check, with the prefix.
        self._channel_names: dict[str, bytes] = {}
        self._group_names: dict[str, bytes] = {}
        # By process id. A forked child makes its own, and never touches its parent's.
        self._sessions: dict[int, Session] = {}
        weakref.finalize(self, _begin_close, self._sessions).atexit = False

    async def send(self, channel: str, message: Message) -> None:
        """Returns once the broker has queued the message. Raises ChannelFull if it has no room."""
        name, capacity = self._channel_name(channel), self.get_capacity(channel)
        await self._perform(
            _ops.send(name, pack(message), ttl_ms=self._expiry_ms, capacity=capacity)
        )

    async def receive(self, channel: str) -> Message:
        """Waits for the next message. Cancelling loses nothing."""
        return await self._session().receive(channel, self._make_inbox)

    async def new_channel(self, prefix: str = "specific") -> str:
        """Names a channel that belongs to this process, and ends with it."""
        if "!" in prefix:
            raise TypeError("A channel's prefix cannot contain '!'.")
        session = self._session()
        channel = f"{prefix}.{session.client_id}!{secrets.token_hex(12)}"
        self._channel_name(channel)
        session.has_own_channels = True
        if not session.has_cluster_route:
            # A cluster can route to the name only once this process is linked. A broker that is
            # down is for the next call to report.
            with contextlib.suppress(HeadraceError):
                await session.perform(_ops.announce())
            session.has_cluster_route = True
        return channel

    async def group_add(self, group: str, channel: str) -> None:
        names = self._group_name(group), self._channel_name(channel)
        capacity = self.get_capacity(channel)
        await self._perform(_ops.group_add(*names, ttl_ms=self._group_expiry_ms, capacity=capacity))

    async def group_discard(self, group: str, channel: str) -> None:
        names = self._group_name(group), self._channel_name(channel)
        await self._perform(_ops.group_discard(*names))

    async def group_send(self, group: str, message: Message) -> None:
        """Returns once the broker has queued the message for each member that has room.

        Members that miss it are logged.
        """
        name = self._group_name(group)
        await self._perform(_ops.group_send(name, pack(message), ttl_ms=self._expiry_ms))

    async def group_members(self, group: str) -> list[str]:
        """The group's channels that are within this layer's prefix."""
        report = await self._perform(_ops.group_members(self._group_name(group)))
        prefix = self._prefix.decode()
        return [name[len(prefix) :] for name in read_names(report) if name.startswith(prefix)]

    async def flush(self) -> None:
        """Removes every message and group within the prefix: without one, all on the broker."""
        if self._prefix:
            await self._perform(_ops.purge_all(self._prefix + b"*"))
        else:
            await flush_all(self._session())

    async def close(self) -> None:
        """Ends this process's link and its own channels, as exiting does. Later use reconnects."""
        if session := self._sessions.pop(os.getpid(), None):
            session.begin_close()
            await asyncio.to_thread(session.wait_closed)

    async def close_pools(self) -> None:
        """Ends waiting receives. As in channels_redis, channels keep their messages and groups."""
        session = self._sessions.get(os.getpid())
        if session is None or session.closing or not session.has_own_channels:
            await self.close()
            return
        # Its own channels would end with the link.
        session.interrupt_receives()
        # This is answered after the calls that came before it.
        with contextlib.suppress(HeadraceError):
            await session.perform(_ops.announce())

    def _session(self) -> Session:
        pid = os.getpid()
        session = self._sessions.get(pid)
        if session is not None and not session.closing:
            return session
        if session is not None:
            self._sessions.pop(pid, None)
        # A session opens nothing until it is used, so the loser of a race here costs nothing.
        return self._sessions.setdefault(pid, Session(self._endpoint, self._timeout_s))

    async def _perform(self, op: Operation) -> bytes:
        try:
            return await self._session().perform(op)
        except HeadraceError as error:
            if error.code == "CHANNEL_FULL":
                raise ChannelFull(error.message) from None
            if error.code == "MESSAGE_TOO_LARGE":
                raise MessageTooLarge(error.message) from None
            raise

    def _make_inbox(self, channel: str) -> Inbox:
        name = self._channel_name(channel)
        owner, bang, _ = channel.partition("!")
        is_own = bool(bang) and owner.endswith(f".{self._session().client_id}")
        return Inbox(channel, name, is_own, self.get_capacity(channel))

    def _channel_name(self, channel: str) -> bytes:
        if type(channel) is str and (name := self._channel_names.get(channel)):
            return name
        self.require_valid_channel_name(channel)
        return self._prefixed(channel, self._channel_names)

    def _group_name(self, group: str) -> bytes:
        if type(group) is str and (name := self._group_names.get(group)):
            return name
        self.require_valid_group_name(group)
        return self._prefixed(group, self._group_names)

    def _prefixed(self, name: str, checked: dict[str, bytes]) -> bytes:
        # Channels' patterns let a final newline and wide characters through.
        encoded = self._prefix + name.encode()
        if len(encoded) > _MAX_NAME_BYTES or name[-1] == "\n":
            raise TypeError(
                f"The name {name!r} must have no newline, and at most {_MAX_NAME_BYTES} bytes "
                "with its prefix."
            )
        if len(checked) >= _MAX_CHECKED_NAMES:
            checked.clear()
        checked[name] = encoded
        return encoded

"""Checks the layer's settings. Each refusal gives its remedy."""

import difflib
import math
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field

from django.core.exceptions import ImproperlyConfigured

DEFAULT_URL = "tcp://127.0.0.1:5555"
_MAX_PREFIX_BYTES = 100
_MAX_PATH_BYTES = 103
_TCP_URL = re.compile(r"tcp://(?:\[([0-9a-fA-F:.]+)\]|([A-Za-z0-9][\w.-]*)):([0-9]{1,5})/?", re.A)
_Z85_KEY = re.compile(r"[0-9a-zA-Z.\-:+=^!/*?&<>()\[\]{}@%$#]{40}")
_KEY_NAMES = ("server_key", "public_key", "secret_key")
_KNOWN = (
    *("hosts", "prefix", "expiry", "group_expiry", "capacity", "channel_capacity", "timeout"),
    *_KEY_NAMES,
)


@dataclass(frozen=True)
class Endpoint:
    url: str
    # A host and port, or a socket's path.
    address: tuple[str, int] | str
    # The server's, the public and the secret key.
    keys: tuple[bytes, ...] = field(repr=False)


def refusal(setting: str, problem: str) -> ImproperlyConfigured:
    return ImproperlyConfigured(f"Headrace channel layer setting {setting!r}: {problem}")


def parse_endpoint(hosts: object, keys: tuple[object, object, object]) -> Endpoint:
    url = _url_of(_only_host(hosts))
    if url.startswith("ipc://") and url[6:7] not in ("", "@", "*") and url.isprintable():
        path = os.path.abspath(url[6:])
        if len(os.fsencode(path)) > _MAX_PATH_BYTES:
            raise refusal("hosts", f"the path is over {_MAX_PATH_BYTES} bytes. Use a shorter one.")
        return Endpoint(f"ipc://{path}", path, _parse_keys(keys))
    # The address is not repeated, since a Redis URL may hold a password.
    if url.startswith(("redis://", "rediss://", "unix://")):
        raise refusal("hosts", f"this is a Redis address. Give the broker's, like {DEFAULT_URL}.")
    parts = _TCP_URL.fullmatch(url)
    if not parts or not 0 < int(parts[3]) < 65536:
        raise refusal("hosts", f"write the address as {DEFAULT_URL} or ipc:///path/to/socket.")
    # Both ends must agree on the family, whatever the resolver prefers.
    host = parts[1] or ("127.0.0.1" if parts[2] == "localhost" else parts[2])
    address = host, int(parts[3])
    return Endpoint(_url_of(address), address, _parse_keys(keys))


def _only_host(hosts: object) -> object:
    if not hosts:
        return DEFAULT_URL
    if not isinstance(hosts, list | tuple) or (len(hosts) == 2 and isinstance(hosts[1], int)):
        return hosts
    if len(hosts) > 1:
        raise refusal("hosts", "the layer does not shard. Give one broker's address.")
    return hosts[0]


def _url_of(host: object) -> str:
    match host:
        case str():
            return host
        case {"address": address, **rest} if not rest:
            return _url_of(address)
        case {"host": name, "port": port, **rest} if not rest:
            return _url_of((name, port))
        case (str() as name, port):
            return f"tcp://[{name}]:{port}" if ":" in name else f"tcp://{name}:{port}"
    raise refusal(
        "hosts",
        "give a URL or a (host, port) pair, without Redis's connection options. "
        "For authentication and encryption, set server_key, public_key and secret_key.",
    )


def _parse_keys(keys: tuple[object, ...]) -> tuple[bytes, ...]:
    if all(key is None for key in keys):
        return ()
    parsed = []
    for name, key in zip(_KEY_NAMES, keys, strict=True):
        text = key.decode("latin-1") if isinstance(key, bytes) else key
        if not isinstance(text, str) or not _Z85_KEY.fullmatch(text):
            raise refusal(name, f"give all of {', '.join(_KEY_NAMES)}, as 40 characters of Z85.")
        parsed.append(text.encode())
    return tuple(parsed)


def parse_prefix(prefix: object) -> bytes:
    """Channels allows no colon in a name, so no prefix's names can be another's."""
    if (
        not isinstance(prefix, str)
        or not prefix.isprintable()
        or re.search("[:!*]", prefix)
        or len(prefix.encode()) > _MAX_PREFIX_BYTES
    ):
        raise refusal("prefix", f"give up to {_MAX_PREFIX_BYTES} bytes of text without : ! or *.")
    return f"{prefix}:".encode() if prefix else b""


def parse_ms(setting: str, seconds: object) -> int:
    if isinstance(seconds, bool) or not isinstance(seconds, int | float) or not 0 < seconds < 1e12:
        raise refusal(setting, f"give a positive, finite number of seconds, not {seconds!r}.")
    return math.ceil(1000 * seconds)


def require_capacity(setting: str, capacity: object) -> None:
    if isinstance(capacity, bool) or not isinstance(capacity, int) or not 0 < capacity < 2**32:
        raise refusal(setting, f"give a whole number from 1 to {2**32 - 1}, not {capacity!r}.")


def require_capacities(capacities: object) -> None:
    if not isinstance(capacities, Mapping) or not all(
        isinstance(pattern, str) or hasattr(pattern, "match") for pattern in capacities
    ):
        raise refusal("channel_capacity", "give a dict from globs or compiled regexes to numbers.")
    for capacity in capacities.values():
        require_capacity("channel_capacity", capacity)


def refuse_others(others: Mapping[str, object]) -> None:
    for name, value in others.items():
        match name, value:
            # Their purpose is met as it is.
            case ("serializer_format", "msgpack") | ("random_prefix_length", _):
                pass
            case "serializer_format", _:
                raise refusal(name, "messages are always MessagePack. Remove it.")
            case "symmetric_encryption_keys", _:
                if value:
                    raise refusal(
                        name,
                        "the broker stores nothing on disk. To encrypt connections, replace it "
                        "with server_key, public_key and secret_key.",
                    )
            case (("on_disconnect" | "on_reconnect"), _):
                if value:
                    raise refusal(name, "the layer reconnects and rejoins by itself. Remove it.")
            case (("ip_address" | "port"), _):
                raise refusal(
                    name,
                    "this names django-message-broker's port, which speaks another protocol. "
                    f'Replace ip_address and port with "hosts": ["{DEFAULT_URL}"], or keep '
                    "that package's backend and run `headrace serve --dmb`.",
                )
            case _:
                close = difflib.get_close_matches(name.lower(), _KNOWN, n=1, cutoff=0.75)
                hint = f"Did you mean {close[0]!r}?" if close else f"Use {', '.join(_KNOWN)}."
                raise refusal(name, f"there is no such setting. {hint}")

"""Messages as MessagePack."""

from typing import Any

import msgpack

Message = dict[str, Any]

_AS_DATETIME = 3


def pack(message: Message) -> bytes:
    if not isinstance(message, dict):
        raise TypeError(f"A message must be a dict, not {type(message).__name__}.")
    try:
        # The default buffer of 256 KiB would be allocated for every message.
        body = msgpack.packb(message, datetime=True, buf_size=1024)  # type: ignore[call-arg]
        # MessagePack writes more than it reads, such as integer keys. The sender must be told.
        unpack(body)
    except (TypeError, ValueError, OverflowError) as error:
        raise TypeError(
            f"The message would not arrive as it was sent: {error}. Use None, booleans, 64-bit "
            "integers, floats, str, bytes, aware datetimes, lists, and dicts with str keys."
        ) from error
    return body


def unpack(body: bytes | None) -> Message:
    """Raises ValueError or OverflowError unless the body is a map."""
    if body is None:
        raise ValueError("it is raw bytes")
    message = msgpack.unpackb(body, timestamp=_AS_DATETIME)
    if type(message) is not dict:
        raise ValueError(f"it is a {type(message).__name__}")
    return message

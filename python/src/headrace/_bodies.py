"""Messages as MessagePack."""

from collections import UserList, UserString, deque
from collections.abc import Mapping
from datetime import datetime
from typing import Any

import msgpack
from django.utils.datastructures import MultiValueDict
from django.utils.functional import Promise

Message = dict[str, Any]

_AS_DATETIME = 3
# MessagePack's own limit is no higher.
_MAX_DEPTH = 1024
_MAX_NAMED_STEPS = 8
_SEQUENCES = (tuple, list, UserList, deque)
_ALWAYS_SENDABLE = (type(None), bool, float, bytes, bytearray, memoryview, msgpack.Timestamp)
_USE_PLAIN_VALUES = (
    "Convert it to None, a boolean, a number, str, bytes, an aware datetime, a list or a dict"
)
# A packer keeps its buffer, so one that has outgrown this is not used again.
_PACKER_BYTES = 4096

# A call takes one for itself, since `_to_plain` lets other threads run.
_spare_packers: deque[msgpack.Packer] = deque(maxlen=8)


class _UnsendableError(TypeError):
    """Its text completes "The value is ..."."""


def pack(message: Message) -> bytes:
    if not isinstance(message, dict):
        raise TypeError(f"A message must be a dict, not {type(message).__name__}.")
    try:
        packer = _spare_packers.pop()
    except IndexError:
        packer = _new_packer()
    try:
        body = packer.pack(message)
        # MessagePack writes more than it reads, such as integer keys. The sender must be told.
        unpack(body)
    except (TypeError, ValueError, OverflowError) as error:
        problem = _find_problem(message) or f"it is nested too deeply, or too large ({error})"
        raise TypeError(f"The message would not arrive as it was sent: {problem}.") from None
    if len(body) <= _PACKER_BYTES:
        _spare_packers.append(packer)
    return body


def _new_packer() -> msgpack.Packer:
    return msgpack.Packer(  # type: ignore[call-arg]
        datetime=True,
        # Otherwise a subclass is read through its base, which for `form.errors` is empty.
        strict_types=True,
        default=_to_plain,
        buf_size=_PACKER_BYTES,
    )


def _to_plain(value: Any) -> object:
    """The built-in value that a subclass or a stand-in holds. Its items are left as they are."""
    # `isinstance` would evaluate a lazy object such as `request.user`, which may query a database.
    kind = type(value)
    if issubclass(kind, _SEQUENCES):
        return [*value]
    if issubclass(kind, str):
        # `str()` gives an enum's name in place of its value.
        return str.__str__(value)
    if issubclass(kind, MultiValueDict) and any(len(each) > 1 for _, each in value.lists()):
        raise _UnsendableError(
            f"a {kind.__name__} with several values for one key. Send dict(value.lists()) for "
            "all of them, or value.dict() for the last"
        )
    if issubclass(kind, Mapping):
        return dict(value.items())
    if issubclass(kind, Promise):
        # Django has no public way to evaluate one that is not text.
        result = getattr(value, "_proxy____cast", value.__str__)()
        return result if type(result) in _ALWAYS_SENDABLE else _to_plain(result)
    if issubclass(kind, UserString):
        return str(value)
    if issubclass(kind, int):
        if not -(2**63) <= value < 2**64:
            raise _UnsendableError("an integer wider than 64 bits. Send it as str")
        return int.__int__(value)
    if issubclass(kind, float):
        return float.__float__(value)
    if issubclass(kind, bytes | bytearray):
        return memoryview(value)
    if issubclass(kind, datetime):
        if value.utcoffset() is None:
            raise _UnsendableError("a datetime with no time zone. Use timezone.make_aware()")
        return msgpack.Timestamp.from_datetime(value)
    raise _UnsendableError(f"of type {kind.__name__}. {_USE_PLAIN_VALUES}")


def _find_problem(message: Message) -> str | None:
    """Says where a message that could not be packed is at fault, and why."""
    pending: list[tuple[object, tuple[object, ...], tuple[object, ...]]] = [(message, (), ())]
    while pending:
        value, path, parents = pending.pop()
        try:
            if any(value is parent for parent in parents):
                raise _UnsendableError("a circular reference")
            items = _checked_items(value)
        except _UnsendableError as error:
            steps = "".join(f"[{step!r:.60}]" for step in path[:_MAX_NAMED_STEPS])
            return f"message{steps} is {error}"
        if len(path) > _MAX_DEPTH:
            break
        parents = (*parents, value)
        pending += [(item, (*path, step), parents) for step, item in reversed(items)]
    return None


def _checked_items(value: object) -> list[tuple[object, object]]:
    """What a value contains, by key or index. Raises if the value itself cannot be sent."""
    if type(value) in (*_ALWAYS_SENDABLE, msgpack.ExtType):
        return []
    plain = _to_plain(value)
    if isinstance(plain, str):
        try:
            plain.encode()
        except UnicodeEncodeError:
            raise _UnsendableError("text with half of a surrogate pair") from None
    if isinstance(plain, dict):
        for key in plain:
            if not issubclass(type(key), str | bytes | Promise | UserString):
                raise _UnsendableError(
                    f"a dict with a key of type {type(key).__name__}. Convert its keys to str"
                )
            _checked_items(key)
        return [*plain.items()]
    return [*enumerate(plain)] if isinstance(plain, list) else []


def unpack(body: bytes | None) -> Message:
    """Raises ValueError or OverflowError unless the body is a map."""
    if body is None:
        raise ValueError("it is raw bytes")
    message = msgpack.unpackb(body, timestamp=_AS_DATETIME)
    if type(message) is not dict:
        raise ValueError(f"it is a {type(message).__name__}")
    return message

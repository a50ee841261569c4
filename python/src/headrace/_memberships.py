"""The memberships of this client's own channels, as the broker last reported them."""

import math
from functools import partial

from . import _ops
from ._ops import Operation
from .errors import HeadraceError


class Memberships:
    def __init__(self, warnings: list[str]) -> None:
        self._unnoted_serial = 0.0
        # The expiry and capacity, by group and channel.
        self._known: dict[tuple[bytes, bytes], tuple[float, int]] = {}
        self._warnings = warnings

    def joined(
        self, group: bytes, channel: bytes, serial: float, expires_at: float, capacity: int
    ) -> None:
        self._unnoted_serial = serial
        self._known[group, channel] = expires_at, capacity

    def left(self, group: bytes, channel: bytes, serial: float) -> None:
        self._unnoted_serial = serial
        self._known.pop((group, channel), None)

    def add_pending_ops(self, ops: list[Operation]) -> None:
        if self._unnoted_serial:
            ops.append(_ops.noted(serial=self._unnoted_serial))
            self._unnoted_serial = 0.0

    def restore(self, now: float) -> list[Operation]:
        self._unnoted_serial = 0.0
        self._known = {key: value for key, value in self._known.items() if value[0] > now}
        return [
            _ops.group_restore(
                group,
                channel,
                capacity=capacity,
                ttl_ms=0 if expires_at == math.inf else math.ceil(1000 * (expires_at - now)),
                on_error=partial(self._not_restored, group, channel),
            )
            for (group, channel), (expires_at, capacity) in self._known.items()
        ]

    def _not_restored(self, group: bytes, channel: bytes, error: HeadraceError) -> None:
        # If this link has ended too, the next one tries again.
        if error.code != "OUTCOME_UNKNOWN":
            self._known.pop((group, channel), None)
            self._warnings.append(f"{channel!r} was not restored to group {group!r}. {error}")

"""Logs the group messages that full members missed, at a bounded rate."""

import math

_REPORT_EVERY_S = 10.0
_MAX_NAMED_GROUPS = 5


class Misses:
    def __init__(self, warnings: list[str]) -> None:
        self._count = 0
        self._groups: set[bytes] = set()
        self._reported_at = -math.inf
        self._warnings = warnings

    def add(self, group: bytes, count: int, now: float) -> None:
        self._count += count
        if len(self._groups) < _MAX_NAMED_GROUPS:
            self._groups.add(group)
        self.report_if_due(now)

    def report_if_due(self, now: float) -> None:
        if self._count and now - self._reported_at >= _REPORT_EVERY_S:
            self._reported_at = now
            self.report()

    def report(self) -> None:
        if not self._count:
            return
        groups = ", ".join(repr(group.decode(errors="replace")) for group in sorted(self._groups))
        if len(self._groups) == _MAX_NAMED_GROUPS:
            groups += " and perhaps others"
        self._warnings.append(
            f"Members that were over capacity missed {self._count} group message(s) sent to "
            f"{groups}. Receive faster, or raise capacity or channel_capacity where group_add is "
            f"called. Misses are added up, and logged at most every {_REPORT_EVERY_S:g} s."
        )
        self._count = 0
        self._groups.clear()

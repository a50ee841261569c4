"""This process's clock, and how a broker's relates to it. Times are in seconds."""

import math
import time
from functools import partial

# freezegun replaces `time.monotonic` in every module, which would stop the link's timers.
monotonic = partial(time.clock_gettime, time.CLOCK_MONOTONIC)


class BrokerClock:
    """`offset` is local time minus the broker's, and steps when either machine sleeps.

    Any frame shows the most that it can be, and the answer to a ping shows the least.
    """

    __slots__ = ("checked_at", "needs_check", "offset")

    def __init__(self) -> None:
        self.offset = math.inf
        # When the last ping that was answered was sent.
        self.checked_at = -math.inf
        self.needs_check = False

    def observe_answer(self, broker_time: float, asked_at: float) -> None:
        # The broker rounds its time down to a millisecond.
        self.offset = max(self.offset, asked_at - broker_time - 0.001)
        self.checked_at = asked_at

    def retire(self) -> None:
        """Its link has ended, so the offset is final."""
        self.checked_at = math.inf


class Arrival:
    """When a frame came. Making one tells the clock."""

    __slots__ = ("at", "clock", "own_offset")

    def __init__(self, clock: BrokerClock, broker_time: float, now: float) -> None:
        self.clock = clock
        self.at = now
        # The offset if the frame took no time to arrive.
        self.own_offset = offset = now - broker_time
        if offset < clock.offset:
            clock.offset = offset

    def has_surely_passed(self, broker_time: float, now: float) -> bool:
        """A frame that seems late waited in a socket, or came from a broker whose clock stood
        still. Only a later ping can tell which, so this asks for one if the answer matters.
        """
        clock = self.clock
        if broker_time + clock.offset > now:
            return False
        if clock.checked_at >= self.at or broker_time + self.own_offset <= now:
            return True
        clock.needs_check = True
        return False

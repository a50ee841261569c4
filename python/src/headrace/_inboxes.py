"""Subscriptions: made by the first `receive`, and ended once nobody has received for a while."""

from collections import deque
from functools import partial
from itertools import islice

from . import _ops
from ._bodies import Message, unpack
from ._generated.Outcome import Outcome
from ._ops import Delivery, Operation
from ._wakeups import Signal
from .errors import HeadraceError

# Nobody else can take an own channel's messages, so a large prefetch starves no other receiver.
_OWN_WINDOW = 1024
_OWN_IDLE_S = 1.0
# A shared channel is fetched ahead only for a receiver that comes back this quickly.
_QUICK_S = 0.002
_MAX_SHARED_WINDOW = 32
SHARED_IDLE_S = 0.05
# What a shared channel fetched ahead goes back if it would take this long to get through.
_EXCESS_S = 0.5
# Up to this many more receivers than messages are all woken, in case some are on a blocked loop.
_SPARE_WAITERS = 32


class Inbox:
    """A message stays in `buffer` until a running coroutine takes it, so cancelling loses none."""

    __slots__ = (
        "active_at",
        "buffer",
        "channel",
        "delivered",
        "error",
        "granted",
        "id",
        "is_own",
        "name",
        "rejected",
        "settle_at",
        "settled",
        "waiters",
        "window",
    )

    def __init__(self, channel: str, name: bytes, is_own: bool, capacity: int) -> None:
        self.channel = channel
        self.name = name
        self.is_own = is_own
        self.window = _OWN_WINDOW if is_own else 0
        # With this many unsettled, settling cannot wait: senders would soon find the channel full.
        self.settle_at = min(capacity, _OWN_WINDOW) // 2
        self.buffer: deque[Delivery] = deque()
        # An ordered set.
        self.waiters: dict[Signal, None] = {}
        self.error: HeadraceError | None = None
        self.active_at = 0.0
        self.reset()

    def reset(self) -> None:
        self.id = self.delivered = self.settled = self.granted = 0
        self.rejected: list[Operation] = []

    @property
    def taken(self) -> int:
        """Negative while the buffer starts with messages from an earlier link."""
        return self.delivered - len(self.buffer)

    @property
    def wanted_credit(self) -> int:
        return max(0, self.taken + max(self.window, len(self.waiters)))

    def reject(self, outcome: int) -> None:
        """Records what became of the message that was just taken."""
        if self.taken <= 0:
            return
        delivery, rejected = self.taken - 1, self.rejected
        if not (rejected and _ops.extend_settle(rejected[-1], delivery=delivery, outcome=outcome)):
            rejected.append(_ops.settle(self.id, first_delivery=delivery, count=1, outcome=outcome))


class Inboxes:
    def __init__(self, woken: list[Signal], warnings: list[str]) -> None:
        self.by_channel: dict[str, Inbox] = {}
        self.by_id: dict[int, Inbox] = {}
        # The shared ones that have been without a waiter since the last look for idle ones.
        self.active_shared: set[Inbox] = set()
        # Those with something to tell the broker, and whether any of it should not wait.
        self.changed: set[Inbox] = set()
        self.urgent = False
        self._last_id = 0
        self._woken = woken
        self._warnings = warnings

    def add(self, inbox: Inbox) -> None:
        self.by_channel[inbox.channel] = inbox
        if not inbox.is_own:
            self.active_shared.add(inbox)

    def take(self, inbox: Inbox, now: float) -> Message | None:
        """None if the buffer is empty, or the broker's clock must be checked first."""
        if inbox.delivered - inbox.settled >= inbox.settle_at:
            self.urgent = True
        buffer = inbox.buffer
        while buffer:
            body, expiry, arrival = buffer.popleft()
            inbox.active_at = now
            self.changed.add(inbox)
            if expiry + arrival.clock.offset <= now:
                if not arrival.has_surely_passed(expiry, now):
                    buffer.appendleft((body, expiry, arrival))
                    break
                inbox.reject(Outcome.Expired)
                continue
            try:
                return unpack(body)
            except (ValueError, OverflowError) as error:
                inbox.reject(Outcome.Unreadable)
                self._warn_unreadable(inbox, error)
        return None

    def adapt_prefetch(self, inbox: Inbox, now: float) -> bool:
        """Adapts a shared channel's prefetch to how soon its receiver has come back.

        Returns whether what it has fetched should go back, for other workers.
        """
        away_s = now - inbox.active_at
        if inbox.delivered and away_s < _QUICK_S:
            inbox.window = min(_MAX_SHARED_WINDOW, inbox.window + 1)
            return False
        inbox.window = 0
        is_excess = (len(inbox.buffer) - 1) * away_s > _EXCESS_S
        return is_excess and not inbox.waiters and inbox.taken >= 0

    def cancel_wait(self, inbox: Inbox, signal: Signal, now: float) -> None:
        inbox.waiters.pop(signal, None)
        inbox.active_at = now
        if inbox.buffer:
            # It may have been woken for a message, which another must take.
            self._wake(inbox, 1)
        if not inbox.is_own and self.by_channel.get(inbox.channel) is inbox:
            inbox.window = 0
            self.active_shared.add(inbox)
            self.changed.add(inbox)

    def deliver(self, id: int, run: list[Delivery], now: float) -> None:
        if (inbox := self.by_id.get(id)) is None:
            return
        inbox.buffer += run
        inbox.delivered += len(run)
        if inbox.delivered - inbox.settled >= inbox.settle_at:
            self.urgent = True
        if waiters := inbox.waiters:
            inbox.active_at = now
            # The usual case, which a large group repeats for each member, saves a call.
            if inbox.is_own and len(waiters) == 1:
                self._woken.append(waiters.popitem()[0])
            else:
                self._wake(inbox, len(run))

    def wake_all(self) -> None:
        for inbox in self.by_channel.values():
            self._wake(inbox, len(inbox.waiters))

    def purged(self, id: int) -> None:
        if inbox := self.by_id.get(id):
            inbox.buffer.clear()
            inbox.rejected.clear()
            inbox.settled = inbox.delivered
            self.changed.add(inbox)

    def add_pending_ops(self, ops: list[Operation]) -> None:
        """Adds the subscriptions, settlements and credit that the broker has not been sent."""
        for inbox in self.changed:
            credit = inbox.wanted_credit
            if not inbox.id:
                self._subscribe(inbox, credit, ops)
                continue
            self._settle(inbox, ops)
            if credit < inbox.granted or credit > inbox.granted + inbox.window // 4:
                inbox.granted = credit
                ops.append(_ops.credit(inbox.id, credit=credit))
        self.changed.clear()
        self.urgent = False

    def restart(self) -> None:
        """There is a new link. What was fetched now exists only here, and is kept."""
        self.by_id.clear()
        for inbox in self.by_channel.values():
            inbox.reset()
            self.changed.add(inbox)

    def sweep(self, now: float) -> None:
        """Forgets expired messages, and receivers whose loop closed without cancelling them."""
        for inbox in self.by_channel.values():
            buffer, waiters = inbox.buffer, inbox.waiters
            while buffer and buffer[0][2].has_surely_passed(buffer[0][1], now):
                buffer.popleft()
                inbox.reject(Outcome.Expired)
                self.changed.add(inbox)
            while waiters and (first := next(iter(waiters))).get_loop().is_closed():
                self.cancel_wait(inbox, first, now)
            # Their expiry was in doubt, or those woken for them are on a loop that has stopped.
            if buffer and waiters:
                self._wake(inbox, len(waiters))

    def unsubscribe(self, inbox: Inbox, ops: list[Operation]) -> None:
        """The broker puts the buffered messages back at the head of the channel."""
        if inbox.id:
            self._settle(inbox, ops)
            unseen = max(0, inbox.taken)
            lost = partial(self._warn_lost, inbox, inbox.delivered - unseen)
            ops.append(_ops.unsubscribe(inbox.id, first_unseen=unseen, on_error=lost))
        self._forget(inbox)

    def unsubscribe_idle(self, now: float, own_too: bool, ops: list[Operation]) -> None:
        for inbox in [
            inbox
            for inbox in (self.by_channel.values() if own_too else self.active_shared)
            if not inbox.waiters
            and now - inbox.active_at > (_OWN_IDLE_S if inbox.is_own else SHARED_IDLE_S)
            # An earlier link's messages cannot be returned to the broker.
            and inbox.taken >= 0
        ]:
            self.unsubscribe(inbox, ops)
        self.active_shared = {inbox for inbox in self.active_shared if not inbox.waiters}

    def forget_unused(self) -> None:
        """For while there is no broker: an inbox that never subscribed has nothing to undo."""
        for inbox in [*self.changed]:
            if not (inbox.id or inbox.waiters or inbox.buffer):
                self._forget(inbox)

    def close(self, ops: list[Operation]) -> None:
        for inbox in [*self.by_channel.values()]:
            self._warn_lost(inbox, -inbox.taken)
            inbox.error = HeadraceError("CLOSED", "The channel layer was closed.")
            self.unsubscribe(inbox, ops)

    def abandon(self) -> None:
        """Closes with no broker to give anything back to."""
        for inbox in [*self.by_channel.values()]:
            self._fail(inbox, HeadraceError("CLOSED", "The channel layer was closed."))

    def _wake(self, inbox: Inbox, messages: int) -> None:
        """Waking every receiver for each message would be quadratic."""
        waiters = inbox.waiters
        if len(waiters) <= messages + _SPARE_WAITERS:
            self._woken += waiters
            waiters.clear()
        else:
            # The extra one finds nothing, and so asks the broker for more.
            for signal in [*islice(waiters, messages + 1)]:
                self._woken.append(signal)
                del waiters[signal]
        if not inbox.is_own:
            self.active_shared.add(inbox)

    def _subscribe(self, inbox: Inbox, credit: int, ops: list[Operation]) -> None:
        while not inbox.id or inbox.id in self.by_id:
            inbox.id = self._last_id = (self._last_id + 1) % 2**32
        self.by_id[inbox.id] = inbox
        inbox.granted = credit
        refused = partial(self._refused, inbox.id)
        ops.append(_ops.subscribe(inbox.id, inbox.name, credit=credit, on_error=refused))

    def _settle(self, inbox: Inbox, ops: list[Operation]) -> None:
        if inbox.rejected:
            # These come first: the broker skips numbers that are settled already.
            ops += inbox.rejected
            inbox.rejected = []
        if (count := inbox.taken - inbox.settled) > 0:
            ops.append(_ops.settle(inbox.id, first_delivery=inbox.settled, count=count))
            inbox.settled += count

    def _refused(self, id: int, error: HeadraceError) -> None:
        # If the link has ended, the next one subscribes again.
        if error.code != "OUTCOME_UNKNOWN" and (inbox := self.by_id.get(id)):
            self._fail(inbox, error)

    def _fail(self, inbox: Inbox, error: HeadraceError) -> None:
        self._warn_lost(inbox, len(inbox.buffer))
        inbox.error = error
        self._forget(inbox)

    def _forget(self, inbox: Inbox) -> None:
        del self.by_channel[inbox.channel]
        self.by_id.pop(inbox.id, None)
        self.active_shared.discard(inbox)
        self.changed.discard(inbox)
        inbox.buffer.clear()
        self._woken += inbox.waiters
        inbox.waiters.clear()

    def _warn_lost(self, inbox: Inbox, count: int, _cause: HeadraceError | None = None) -> None:
        if count > 0:
            self._warnings.append(
                f"{count} messages fetched from {inbox.channel!r} may not have been given back."
            )

    def _warn_unreadable(self, inbox: Inbox, error: Exception) -> None:
        warning = f"Dropped a message on {inbox.channel!r} that is not a readable dict: {error!r}"
        if warning not in self._warnings[-1:]:
            self._warnings.append(warning)

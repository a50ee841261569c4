"""One process's link to the broker, usable from any thread and any event loop.

A caller writes to the socket itself, under the lock. The session's thread reads, keeps time, and
sends whatever callers have queued. Where one loop does all the waiting, that loop reads.
"""

import asyncio
import contextlib
import os
import select
import socket
import threading
from collections.abc import Callable

from . import _ops, _process
from ._bodies import Message
from ._clocks import Arrival, monotonic
from ._generated.OpKind import OpKind
from ._inboxes import SHARED_IDLE_S, Inbox, Inboxes
from ._link import Link, transport_for
from ._loop_reader import LoopReader
from ._memberships import Memberships
from ._misses import Misses
from ._ops import Operation
from ._outbox import Outbox
from ._settings import Endpoint
from ._transport import Transport
from ._wakeups import Signal, logger, resolve, wake, warn_in_thread
from ._wire import IncomingBatch
from .errors import HeadraceError

_TICK_S = 0.25
# A tick that comes this late shows that the process was paused or busy.
_LATE_S = 0.05
# Settlements wait this long for other traffic, and to cover more messages each.
_SETTLE_S = 0.025
_CLOSE_S = 2.0
# With this many batches awaiting an answer, further ops gather and are sent together.
_EAGER_BATCHES = 2


class Session:
    def __init__(self, endpoint: Endpoint, timeout_s: float) -> None:
        self._lock = threading.Lock()
        self._answered: list[Signal] = []
        self._woken: list[Signal] = []
        self._warnings: list[str] = []
        self._link = Link(endpoint, self, timeout_s)
        self._outbox = Outbox(self._link, timeout_s, self._answered)
        self._inboxes = Inboxes(self._woken, self._warnings)
        self._memberships = Memberships(self._warnings)
        self._misses = Misses(self._warnings)
        self._op_reader = _ops.Reader(
            on_deliver=self._inboxes.deliver,
            on_purged=self._inboxes.purged,
            on_joined=self._memberships.joined,
            on_left=self._memberships.left,
            on_missed=self._misses.add,
            on_waiting=self._outbox.waiting,
            on_answer=self._outbox.answer,
        )
        self._loop_reader = LoopReader(self._read_on_loop, self._wake_thread)
        self.client_id = self._link.client_id
        self.closing = self.has_cluster_route = self.has_own_channels = False
        self._interruptions = 0
        self._timeout_s = timeout_s
        self._pid = os.getpid()
        self._thread: threading.Thread | None = None
        self._wake_writer: socket.socket | None = None
        self._sleeps_past_settling = self._is_receiving = False
        self._ticked_at = self._settled_at = monotonic()
        self._sent_close = self._warned_down = False

    def submit(self, op: Operation) -> Signal:
        """Sends or queues the op. Once the signal is done, the op has its error or report."""
        loop, outbox = asyncio.get_running_loop(), self._outbox
        signal = op.signal = Signal(loop=loop)
        with self._lock:
            self._require_running()
            self._loop_reader.note_wait(loop, self._link)
            op.since = monotonic()
            outbox.add(op)
            if outbox.awaited_batches < _EAGER_BATCHES:
                self._flush_for_caller()
        return signal

    async def perform(self, op: Operation) -> bytes:
        """Returns the op's report, if it has one, once the broker has applied it."""
        try:
            await self.submit(op)
        except asyncio.CancelledError:
            # A forked child may cancel tasks that it inherited, and must not touch the link.
            if self._pid == os.getpid():
                with self._lock:
                    self._outbox.cancel(op)
            raise
        if op.error:
            raise op.error
        return op.report

    async def receive(self, channel: str, make_inbox: Callable[[str], Inbox]) -> Message:
        inboxes = self._inboxes
        is_first_pass, interruptions = True, self._interruptions
        while True:
            with self._lock:
                inbox = inboxes.by_channel.get(channel)
                if inbox is None:
                    inbox = make_inbox(channel)
                    self._require_running()
                    inboxes.add(inbox)
                elif is_first_pass and not inbox.is_own:
                    is_first_pass = False
                    if inboxes.adapt_prefetch(inbox, monotonic()):
                        self._give_back(inbox)
                        continue
                if inbox.buffer:
                    message = inboxes.take(inbox, monotonic())
                    if self._sleeps_past_settling:
                        self._wake_thread()
                    if message is not None:
                        return message
                    if self._link.clock.needs_check:
                        self._wake_thread()
                loop = asyncio.get_running_loop()
                signal = Signal(loop=loop)
                self._loop_reader.note_wait(loop, self._link)
                inbox.waiters[signal] = None
                # The broker must be told now if it could not refill the buffer.
                if (
                    inbox.granted < inbox.delivered + len(inbox.waiters)
                    or inbox.delivered - inbox.settled > inbox.settle_at
                ):
                    inboxes.changed.add(inbox)
                    self._flush_soon(inbox)
            try:
                await signal
            except asyncio.CancelledError:
                self._cancel_wait(inbox, signal)
                raise
            if inbox.error:
                raise HeadraceError(inbox.error.code, inbox.error.message)
            if interruptions != self._interruptions:
                raise HeadraceError("CLOSED", "The channel layer's pools were closed.")
            is_first_pass = False

    def interrupt_receives(self) -> None:
        """Those that are waiting raise CLOSED. The link and its channels stay."""
        with self._lock:
            self._interruptions += 1
            self._inboxes.wake_all()
            self._wake_thread()

    def begin_close(self) -> None:
        """Takes no lock, since the garbage collector may call it anywhere."""
        self.closing = True
        if self._pid == os.getpid():
            self._wake_thread()

    def wait_closed(self) -> None:
        if self._thread and self._pid == os.getpid():
            self._thread.join(_CLOSE_S + 1)

    def close_inherited(self) -> None:
        if self._link.connection:
            self._link.connection.close_inherited()
        self._loop_reader.close_inherited()

    def link_up(self, resumed: bool) -> None:
        self._warned_down = False
        if resumed:
            self._outbox.resume()
            return
        self._outbox.restart()
        self._inboxes.restart()
        ops = self._memberships.restore(monotonic())
        self._inboxes.add_pending_ops(ops)
        self._outbox.transmit(ops)

    def link_down(self, cause: HeadraceError, was_up: bool) -> None:
        if was_up:
            return
        self._outbox.finish_route_waits()
        problem = f"Cannot reach the broker at {self._link.endpoint.url}. {cause.message}"
        if cause.code in ("UNAUTHORIZED", "PROTOCOL_MISMATCH", "BROKER_FULL"):
            self._outbox.refuse_unsent(cause.code, problem)
        if not self._warned_down and not self.closing:
            self._warned_down = True
            self._warnings.append(problem)

    def link_batch(self, batch: IncomingBatch, is_new: bool, arrival: Arrival) -> None:
        if is_new:
            self._op_reader.read(batch, arrival)
        self._outbox.confirm(batch.received, arrival.at)

    def link_clock_checked(self) -> None:
        self._inboxes.wake_all()

    def _read_on_loop(self) -> None:
        if self._pid != os.getpid():
            self._loop_reader.detach_from_inherited_loop()
            return
        with self._lock:
            link = self._link
            if self._loop_reader.connection is None:
                return
            self._loop_reader.read_at = monotonic()
            try:
                link.read()
            except BaseException:
                self.begin_close()
                raise
            if self._outbox.unsent or self._inboxes.urgent or link.pending_pong:
                self._flush_for_caller()
            self._loop_reader.release_if_stale(link.connection)
            due = self._take_due()
            if self._warnings or link.needs_read():
                self._wake_thread()
        resolve(due)

    def _take_due(self) -> list[Signal]:
        # Senders wake first, so that their next op is in flight while the receivers work.
        due = self._answered + self._woken
        self._answered.clear()
        self._woken.clear()
        return due

    def _cancel_wait(self, inbox: Inbox, signal: Signal) -> None:
        if self._pid != os.getpid():
            return
        with self._lock:
            self._inboxes.cancel_wait(inbox, signal, monotonic())
            if not inbox.is_own:
                self._flush_soon(inbox)
            if self._woken or (self._sleeps_past_settling and not inbox.is_own):
                self._wake_thread()

    def _give_back(self, inbox: Inbox) -> None:
        if self._link.connected and not self.closing:
            ops: list[Operation] = []
            self._inboxes.unsubscribe(inbox, ops)
            self._flush_for_caller(ops)

    def _flush_soon(self, inbox: Inbox) -> None:
        self._inboxes.urgent = True
        # Own channels often become empty many at a time, and the thread reports them in one batch.
        if inbox.is_own:
            self._wake_thread()
        else:
            self._flush_for_caller()

    def _flush_for_caller(self, ops: list[Operation] | None = None) -> None:
        try:
            self._flush(ops or [], settle=False)
        except BaseException:
            # A signal handler raised in mid-batch, so the sequence can no longer be trusted.
            self.begin_close()
            raise
        if self._link.needs_read() or self._answered:
            self._wake_thread()

    def _flush(self, ops: list[Operation], settle: bool) -> None:
        if not self._link.connected or self._sent_close:
            return
        unsent = self._outbox.unsent
        # Settlements come before sends, to free the room that those may need. A lone group send
        # to own channels is the exception: it would carry one for each, and none is near full.
        needs_room = unsent and (
            len(unsent) > 1 or unsent[0].kind != OpKind.GroupSend or self._inboxes.active_shared
        )
        if settle or needs_room or self._inboxes.urgent:
            self._inboxes.add_pending_ops(ops)
        self._memberships.add_pending_ops(ops)
        if ops or unsent:
            self._outbox.transmit(ops)
        if self._link.pending_pong:
            self._link.transmit(0, False)

    def _wake_thread(self) -> None:
        self._sleeps_past_settling = False
        if self._wake_writer:
            # If it is full, a wake-up is pending. If it is closed, the thread has ended.
            with contextlib.suppress(OSError):
                self._wake_writer.send(b"!")

    def _require_running(self) -> None:
        if self.closing:
            raise HeadraceError("CLOSED", "The channel layer was closed.")
        if self._thread:
            return
        with contextlib.ExitStack() as resources:
            wake_writer, wake_reader = (resources.enter_context(end) for end in socket.socketpair())
            wake_writer.setblocking(False)
            transport = transport_for(self._link.endpoint, self._wake_thread)
            resources.callback(transport.close)
            thread = threading.Thread(
                target=self._run, args=(transport, wake_reader), name="headrace", daemon=True
            )
            thread.start()
            resources.pop_all()
        self._thread, self._wake_writer = thread, wake_writer
        _process.register(self)

    def _run(self, transport: Transport, wake_reader: socket.socket) -> None:
        try:
            self._serve(transport, wake_reader)
        except Exception:
            self.closing = True
            logger.exception("The link to the broker failed. Its next use makes a new one.")
        with self._lock:
            self._loop_reader.release()
            self._link.disconnect()
            self._inboxes.abandon()
            self._misses.report()
            # Their callers are told too, but at exit may not be there to hear it.
            if count := self._outbox.count_open_calls():
                self._warnings.append(f"The layer closed with {count} call(s) unconfirmed.")
            self._outbox.restart("The channel layer was closed.")
            self._outbox.refuse_unsent("CLOSED", "The channel layer was closed.")
            wake_reader.close()
            if self._wake_writer:
                self._wake_writer.close()
        wake(self._answered + self._woken)
        transport.close()
        for warning in self._warnings:
            logger.warning("%s", warning)
        _process.unregister(self)

    def _serve(self, transport: Transport, wake_reader: socket.socket) -> None:
        link = self._link
        close_by = None
        while True:
            with self._lock:
                now = monotonic()
                if link.connection is None and now >= link.retry_at:
                    link.connect(transport, now)
                if link.read():
                    self._loop_reader.release_if_stalled(now)
                link.maintain(now)
                self._do_what_is_due(now)
                if self.closing:
                    close_by = close_by or now + _CLOSE_S
                    if self._step_close() or now >= close_by:
                        return
                sleep_s = self._plan_sleep(now)
                self._loop_reader.release_if_stale(None if self.closing else link.connection)
                reads = self._loop_reader.connection is None
                events = link.connection.poll_events(reads) if link.connection else {}
                woken, warnings = self._take_due(), self._warnings[:]
                self._warnings.clear()
            wake(woken)
            if warnings:
                warn_in_thread(warnings)
            # A signal would keep its event loop alive for as long as this thread sleeps.
            del woken
            poller = select.poll()
            poller.register(wake_reader, select.POLLIN)
            for descriptor, mask in events.items():
                poller.register(descriptor, mask)
            if wake_reader.fileno() in dict(poller.poll(1000 * sleep_s)):
                wake_reader.recv(4096)

    def _do_what_is_due(self, now: float) -> None:
        ops: list[Operation] = []
        ticks = now - self._ticked_at >= _TICK_S
        if ticks:
            elapsed_s, self._ticked_at = now - self._ticked_at, now
            self._link.tick(min(elapsed_s, 2 * _TICK_S), now)
            if elapsed_s > _TICK_S + _LATE_S:
                # A little of it counts, so that calls still time out in an overloaded process.
                self._outbox.excuse_pause(elapsed_s - min(_TICK_S, self._timeout_s / 10), now)
            self._misses.report_if_due(now)
            self._outbox.tick(now)
            self._inboxes.sweep(now)
            if not self._link.connected:
                self._inboxes.forget_unused()
        settles = ticks or now - self._settled_at >= _SETTLE_S
        if settles:
            self._settled_at = now
            self._is_receiving = bool(self._inboxes.changed)
            if self._link.connected:
                self._inboxes.unsubscribe_idle(now, ticks, ops)
        self._flush(ops, settles)
        self._link.check_clock()

    def _plan_sleep(self, now: float) -> float:
        link = self._link
        if link.needs_read():
            return 0
        until = self._ticked_at + _TICK_S
        # Whoever is being woken is about to take a message, which will need settling. While
        # messages keep coming, the timer keeps going, so that no receiver has to wake this thread.
        settles_soon = link.connected and bool(
            self._woken or self._inboxes.changed or self._is_receiving
        )
        if settles_soon:
            until = min(until, self._settled_at + _SETTLE_S)
        elif link.connection is None:
            until = min(until, link.retry_at)
        elif any(not inbox.waiters for inbox in self._inboxes.active_shared):
            until = min(until, now + SHARED_IDLE_S / 2)
        self._sleeps_past_settling = not settles_soon
        return max(0, until - now)

    def _step_close(self) -> bool:
        """Returns prefetched messages, lets open ops finish, and ends the link. True once done."""
        link = self._link
        if not link.connected:
            holds = any(inbox.buffer for inbox in self._inboxes.by_id.values())
            return self._sent_close or (self._outbox.is_drained and not holds)
        if not self._sent_close:
            ops: list[Operation] = []
            self._inboxes.close(ops)
            if self._outbox.is_drained:
                # The broker's goodbye then drops the connection.
                ops.append(_ops.close())
                self._sent_close = True
            self._outbox.transmit(ops)
        return False

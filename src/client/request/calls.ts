import type { WaitOptions } from "../../api/client";
import { HeadraceError } from "../../api/errors";
import { rejectionForCaller, withCurrentStack } from "../../util/caller-stack";
import { watchDeadline, watchSignal } from "../../util/deadline";
import { Fifo } from "../../util/fifo";
import { quote } from "../../util/names";
import type { BodyFormat } from "../../wire/body-column";
import { encodeCallBody } from "../../wire/call-body";
import { EncodedBody } from "../../wire/encoded-body";
import * as ops from "../../wire/ops";
import { errorFrom, type IncomingBatch, type IncomingOp } from "../../wire/read-batch";
import { OpKind, ReplyMode } from "../../wire/schema";
import { Operation } from "../link/operation";
import type { Outbox } from "../link/outbox";
import { Destinations } from "../send/destinations";
import { CallTable } from "./call-table";
import { CallTimeouts, type SharedTimeout } from "./call-timeouts";
import { remoteError } from "./remote-error";

/** How many parts of a stream may be ahead of its reader. */
const STREAM_WINDOW = 16;

/** The caller's side of one request. The first of `end` and `fail` is the last that it hears. */
interface Caller {
  part(body: unknown): void;
  /** With the last part, if there is one. */
  end(...last: [] | [unknown]): void;
  fail(error: unknown): void;
}

class Call extends Operation {
  constructor(
    id: number,
    readonly responderName: string,
    encoded: Uint8Array,
    timeoutMs: number,
    readonly caller: Caller,
    private readonly calls: Calls,
  ) {
    super(ops.request({ callId: id, name: encoded, ttlMs: Math.ceil(timeoutMs) }));
  }

  override abandoned(error: HeadraceError): void {
    this.calls.giveUp(this, error);
  }
}

/** The caller's side of a `request`. */
class SingleReply implements Caller {
  private timeout: SharedTimeout | undefined;
  private call!: Call;
  private ignoreSignal: (() => void) | undefined;

  constructor(
    private readonly calls: Calls,
    private readonly resolve: (reply: unknown) => void,
    private readonly reject: (error: unknown) => void,
    private readonly signal: AbortSignal | undefined,
  ) {}

  start(call: Call, timeout: SharedTimeout | undefined): void {
    const { signal } = this;
    this.call = call;
    this.timeout = timeout;
    if (signal)
      this.ignoreSignal = watchSignal(signal, () => this.calls.giveUp(call, signal.reason));
  }

  part(reply: unknown): void {
    this.calls.cancel(this.call);
    this.end(reply);
  }

  end(reply?: unknown): void {
    this.stopWatching();
    this.resolve(reply);
  }

  fail(error: unknown): void {
    this.stopWatching();
    if (error instanceof HeadraceError && !this.signal?.aborted)
      this.resolve(rejectionForCaller(error));
    else this.reject(error);
  }

  private stopWatching(): void {
    this.timeout?.leave();
    this.ignoreSignal?.();
  }
}

function noReply(name: string, timeoutMs: number | undefined): HeadraceError {
  const message = `No reply came from ${quote(name)} in ${timeoutMs} ms. Raise timeoutMs.`;
  return new HeadraceError("TIMEOUT", message);
}

/** `request` and `requestStream`. */
export class Calls {
  private readonly byId = new CallTable<Call>();
  private readonly names = new Destinations();
  private readonly timeouts = new CallTimeouts(({ callIds, timeoutMs }) => {
    for (const id of callIds) {
      const call = this.byId.get(id);
      if (call) this.giveUp(call, noReply(call.responderName, timeoutMs));
    }
  });

  constructor(
    private readonly outbox: Outbox,
    private readonly defaultTimeoutMs: number,
    private readonly bodyFormat: BodyFormat,
  ) {}

  /** Resolves with the first reply, and cancels any others. */
  request(name: string, body: unknown, options: WaitOptions): Promise<unknown> {
    const { timeoutMs = this.defaultTimeoutMs, signal } = options;
    return new Promise((resolve, reject) => {
      signal?.throwIfAborted();
      const caller = new SingleReply(this, resolve, reject, signal);
      const call = this.open(
        name,
        this.names.get(name).encoded,
        encodeCallBody(body),
        timeoutMs,
        caller,
      );
      caller.start(
        call,
        timeoutMs === Infinity ? undefined : this.timeouts.join(call.id, timeoutMs),
      );
    });
  }

  stream(
    name: string,
    body: unknown,
    options: WaitOptions,
    requireOpen: () => void,
  ): AsyncIterableIterator<unknown> {
    const { encoded } = this.names.get(name);
    const { bytes, flags } = encodeCallBody(body);
    // The caller may reuse its buffer before it starts to iterate.
    const copy = new EncodedBody(Buffer.from(bytes), flags);
    let call: Call | undefined;
    const parts = this.iterate(options, (timeoutMs, caller) => {
      requireOpen();
      return (call = this.open(name, encoded, copy, timeoutMs, caller));
    });
    const iterator: AsyncIterableIterator<unknown> = {
      next: () => parts.next(),
      return: () => {
        // A generator's own `return` would queue behind a `next` that waits for a part.
        if (call && this.cancel(call)) call.caller.end();
        return parts.return();
      },
      [Symbol.asyncIterator]: () => iterator,
    };
    return iterator;
  }

  handle(batch: IncomingBatch, op: IncomingOp): void {
    const call = this.byId.get(ops.callIdOf(op));
    if (!call) return;
    if (op.kind === OpKind.CallFailed) {
      this.byId.delete(call);
      return call.caller.fail(errorFrom(ops.readCallFailed(op).code, batch.text(op)));
    }
    const { replyMode } = ops.readReply(op);
    if (replyMode !== ReplyMode.Part) this.byId.delete(call);
    if (replyMode === ReplyMode.Error) {
      call.caller.fail(remoteError(call.responderName, batch.text(op), ops.readErrorReply(op)));
    } else {
      try {
        if (op.count !== 1) return call.caller.end();
        const body = batch.bodies.read(op.first, this.bodyFormat);
        if (replyMode === ReplyMode.Part) call.caller.part(body);
        else call.caller.end(body);
      } catch (unreadable) {
        this.cancel(call);
        call.caller.fail(unreadable);
      }
    }
  }

  /** There is a new link, which knows nothing of the requests that were sent. */
  restart(): void {
    for (const call of this.byId.all()) {
      if (!call.wasSent) continue;
      const message = `The link ended before ${quote(call.responderName)} replied. It may have done the work.`;
      this.giveUp(call, new HeadraceError("OUTCOME_UNKNOWN", message));
    }
  }

  failAll(error: HeadraceError): void {
    for (const call of this.byId.all()) this.giveUp(call, error);
  }

  giveUp(call: Call, reason: unknown): void {
    if (this.cancel(call)) call.caller.fail(reason);
  }

  /** Returns whether the call was still open. */
  cancel(call: Call): boolean {
    if (!this.byId.delete(call)) return false;
    if (call.wasSent) this.outbox.add(new Operation(ops.cancelCall({ callId: call.id })));
    else call.withdraw();
    return true;
  }

  tick(elapsedMs: number): void {
    this.names.tick(elapsedMs);
  }

  private async *iterate(
    { timeoutMs = this.defaultTimeoutMs, signal }: WaitOptions,
    open: (timeoutMs: number, caller: Caller) => Call,
  ): AsyncGenerator<unknown, void> {
    signal?.throwIfAborted();
    const parts = new Fifo<unknown>();
    let outcome: { error?: unknown } | undefined;
    let wake = (): void => {};
    const finish = (ending: { error?: unknown }): void => {
      outcome = ending;
      wake();
    };
    const call = open(timeoutMs, {
      part: (part) => {
        parts.push(part);
        wake();
      },
      end: (...last) => {
        for (const part of last) parts.push(part);
        finish({});
      },
      fail: (error) => finish({ error }),
    });
    this.pull(call, STREAM_WINDOW - 1);
    const ignoreSignal = this.watch(call, { signal });
    try {
      for (let read = 1; ; read++) {
        if (parts.length === 0 && !outcome) {
          const stopWatching = this.watch(call, { timeoutMs });
          await new Promise<void>((resolve) => (wake = resolve));
          stopWatching();
        }
        signal?.throwIfAborted();
        if (parts.length === 0) break;
        if (!outcome && read % (STREAM_WINDOW / 2) === 0) this.pull(call, STREAM_WINDOW / 2);
        yield parts.shift();
      }
      if (outcome?.error instanceof HeadraceError) throw withCurrentStack(outcome.error);
      if (outcome && "error" in outcome) throw outcome.error;
    } finally {
      ignoreSignal();
      this.cancel(call);
    }
  }

  private open(
    name: string,
    encoded: Uint8Array,
    body: EncodedBody,
    ms: number,
    caller: Caller,
  ): Call {
    this.outbox.requireRoom(body.bytes.length);
    const call = new Call(this.byId.nextId(), name, encoded, ms, caller, this);
    this.byId.add(call);
    this.outbox.addRequest(call, body.bytes, body.flags);
    return call;
  }

  private watch(call: Call, options: WaitOptions): () => void {
    const timedOut = (): HeadraceError => noReply(call.responderName, options.timeoutMs);
    return watchDeadline(options, timedOut, (reason) => this.giveUp(call, reason));
  }

  private pull(call: Call, parts: number): void {
    this.outbox.add(new Operation(ops.pull({ callId: call.id, parts })));
  }
}

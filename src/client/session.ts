import type { ClientEvents } from "../api/client";
import { closedError, HeadraceError } from "../api/errors";
import type { Transport } from "../transport/transport";
import { errorFrom, type IncomingBatch, type IncomingOp } from "../wire/read-batch";
import { OpKind } from "../wire/schema";
import { ConsumerRegistry } from "./consume/registry";
import { Link, type LinkListener } from "./link/link";
import { AwaitedOperation, type Fields } from "./link/operation";
import { Outbox } from "./link/outbox";
import { Closer, RunningHandlers } from "./losses";
import { Memberships } from "./memberships";
import { Calls } from "./request/calls";
import { Sender } from "./send/sender";

const MAX_TICK_MS = 250;

export type Emit = <Event extends keyof ClientEvents>(
  event: Event,
  ...args: ClientEvents[Event]
) => void;

export interface SessionOptions {
  timeoutMs: number;
  /** The broker's own client, which it does not count. */
  internal?: boolean;
  /** For an extension: messages, requests and replies arrive as `EncodedBody`. */
  encoded?: boolean;
}

/** The parts of one client, wired together: it opens the link, and routes what comes over it. */
export class Session implements LinkListener {
  readonly link: Link;
  readonly outbox: Outbox;
  readonly sender: Sender;
  readonly calls: Calls;
  readonly keepsEncoded: boolean;
  readonly consumers = new ConsumerRegistry();
  readonly handlers = new RunningHandlers();
  /** While "finishing", intake has stopped but running handlers may still send. */
  state: "opening" | "open" | "finishing" | "closing" | "closed" = "opening";
  /** Resolves when it has closed, for whatever reason. */
  readonly closed: Promise<void>;
  /** The cluster bridge sees each op first, and returns true for those that are its own. */
  intercept: ((batch: IncomingBatch, op: IncomingOp) => boolean) | undefined;

  private readonly closer = new Closer(this);
  private readonly memberships: Memberships;
  private readonly timeoutMs: number;
  private ticker: NodeJS.Timeout | undefined;
  private opened: ((error?: HeadraceError) => void) | undefined;
  private resolveClosed!: () => void;
  private lastFailure: HeadraceError | undefined;

  constructor(
    transport: Transport,
    { timeoutMs, internal = false, encoded = false }: SessionOptions,
    private readonly emit: Emit,
  ) {
    this.timeoutMs = timeoutMs;
    this.keepsEncoded = encoded;
    this.link = new Link(transport, this, internal);
    this.outbox = new Outbox(this.link, timeoutMs);
    this.sender = new Sender(this.link, this.outbox, (loss) => {
      if (!this.closer.hasBegun) this.warn(loss);
    });
    this.calls = new Calls(this.outbox, timeoutMs, encoded);
    this.memberships = new Memberships(this.outbox, this.link.clock, this.warn);
    this.closed = new Promise((resolve) => (this.resolveClosed = resolve));
  }

  readonly warn = (warning: Error): void => this.emit("warning", warning);

  /** Tries until the timeout, so that a client may start just before its broker. */
  open(): Promise<void> {
    const tickMs = Math.max(1, Math.min(MAX_TICK_MS, this.timeoutMs / 4));
    let waitedMs = 0;
    this.ticker = setInterval(() => {
      if (this.opened && (waitedMs += tickMs) >= this.timeoutMs) this.opened(this.unreachable());
      else this.tick(tickMs);
    }, tickMs);
    return new Promise((resolve, reject) => {
      this.opened = (error) => {
        this.opened = undefined;
        if (!error) return resolve();
        this.shutDown("The client did not connect");
        reject(error);
      };
      this.link.connect();
    });
  }

  requireOpen(): void {
    if (this.state !== "open" && this.state !== "finishing") throw closedError();
  }

  /** Sends one op, and resolves with its report, if it has one. */
  async perform(kind: OpKind, fields: Fields): Promise<Uint8Array> {
    this.requireOpen();
    this.outbox.requireRoom(0);
    const op = new AwaitedOperation(kind, fields);
    this.outbox.add(op, true);
    return op.outcome;
  }

  lostFetched(channel: string, count: number): void {
    this.closer.lostFetched(channel, count);
  }

  up(resumed: boolean): void {
    this.lastFailure = undefined;
    if (this.opened) {
      this.state = "open";
      this.opened();
      return;
    }
    if (resumed) {
      this.outbox.resume();
    } else {
      this.outbox.restart(() => {
        this.calls.restart();
        this.memberships.restore();
        for (const consumer of this.consumers.all()) consumer.restore();
      });
    }
    this.emit("reconnect", { resumed });
  }

  down(cause: HeadraceError, wasUp: boolean): void {
    const isRefusal = cause.code !== "UNREACHABLE" && cause.code !== "CLOSED";
    const isNews = cause.code !== this.lastFailure?.code;
    this.lastFailure = cause;
    if (this.opened) {
      if (isRefusal || !this.link.transport.remote) this.opened(cause);
      return;
    }
    const { saidGoodbye } = this.closer;
    if (wasUp && !saidGoodbye) this.emit("disconnect", cause);
    if (saidGoodbye || !this.link.transport.remote) this.shutDown("The broker has closed", cause);
    else if (isRefusal && isNews) this.warn(cause);
  }

  batch(batch: IncomingBatch, isNew: boolean): void {
    if (isNew) for (const op of batch.ops) if (!this.intercept?.(batch, op)) this.route(batch, op);
    this.outbox.confirmUpTo(batch.header.received());
    if (this.link.mustPong) this.outbox.schedule();
    this.consumers.wake();
  }

  close(timeoutMs = this.timeoutMs): Promise<void> {
    return this.closer.close(timeoutMs);
  }

  isClosed(): boolean {
    return this.state === "closed";
  }

  /** Ends at once, and gives up on all that is pending. */
  shutDown(cause: string, error?: HeadraceError): void {
    if (this.isClosed()) return;
    this.state = "closed";
    clearInterval(this.ticker);
    this.link.close();
    for (const consumer of this.consumers.all()) {
      void consumer.stop(error);
      consumer.abort();
    }
    this.calls.failAll(closedError());
    this.outbox.abandonAll(cause);
    this.resolveClosed();
  }

  private unreachable(): HeadraceError {
    const cause = this.lastFailure;
    return new HeadraceError(
      "UNREACHABLE",
      `No broker answered at ${this.link.transport.name} in ${this.timeoutMs} ms` +
        `${cause ? ` (${cause.message})` : ""}. Start one with \`headrace serve\`, or check the address.`,
      { cause },
    );
  }

  private tick(elapsedMs: number): void {
    this.link.tick(elapsedMs);
    this.outbox.tick(elapsedMs);
    this.consumers.tick();
  }

  private route(batch: IncomingBatch, op: IncomingOp): void {
    switch (op.kind) {
      case OpKind.Waiting:
      case OpKind.Refused:
      case OpKind.Result:
        return this.answer(batch, op);
      case OpKind.Reply:
      case OpKind.CallFailed:
        return this.calls.handle(batch, op);
      case OpKind.Joined:
      case OpKind.Left:
        return this.memberships.handle(op);
      case OpKind.Deliver:
      case OpKind.Purged:
      case OpKind.Lapsed:
      case OpKind.Pull:
      case OpKind.CancelCall:
        return this.consumers.handle(batch, op);
      default:
      // A newer broker may send notices that this client has no use for.
    }
  }

  private answer(batch: IncomingBatch, op: IncomingOp): void {
    const asked = this.outbox.find(op.number);
    if (!asked) return;
    if (op.kind === OpKind.Waiting) {
      this.outbox.progress(asked, op.amount);
    } else if (op.kind === OpKind.Refused) {
      this.outbox.refuse(asked, errorFrom(op.mode, batch.text(op)), op.amount, op.extra);
    } else if (op.count === 1) {
      this.outbox.answer(asked, batch.bytes(op.first));
    }
  }
}

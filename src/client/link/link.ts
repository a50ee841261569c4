import { createHash, randomBytes } from "node:crypto";
import { HeadraceError } from "../../api/errors";
import { type Connection, failureToOpen, type Transport } from "../../transport/transport";
import { clockMs } from "../../util/clock";
import { clearTimeout, setTimeout } from "../../util/timers";
import { type Feature, FIRST_REVISION } from "../../wire/features";
import { errorFrom, IncomingBatch } from "../../wire/read-batch";
import { PROTOCOL_VERSION } from "../../wire/schema";
import { type Columns, writeBatch, writeHello } from "../../wire/write-batch";
import { type Arrival, BrokerClock } from "./broker-clock";
import { RetryDelays } from "./retry-delays";

const IDLE_PING_MS = 2000;
/** A connection that leaves a hello or a ping unanswered for this long is replaced. */
const UNANSWERED_MS = 3000;
/** The wait doubles each time, since the path may only be slow, or busy with a large frame. */
const MAX_UNANSWERED_MS = 24_000;

interface Limits {
  maxMessageBytes: number;
  maxOutboxBytes: number;
}

export interface LinkListener {
  /** If not `resumed`, the broker knows nothing of what went before. */
  up(resumed: boolean): void;
  /** A connection broke, or an attempt failed. A remote link tries again. */
  down(cause: HeadraceError, wasUp: boolean): void;
  /** `isNew` is false for a batch whose ops were handled before a break. */
  batch(batch: IncomingBatch, isNew: boolean): void;
  /** The check that the broker's clock asked for is done. */
  clockChecked(): void;
}

function answerTimeout(wantedMs: number): number {
  return Math.min(MAX_UNANSWERED_MS, Math.max(UNANSWERED_MS, wantedMs));
}

/** Keeps a connection to the broker: the handshake, the broker's sequence, pings and retries. */
export class Link {
  /** Of the frame that is being handled. */
  arrival!: Arrival;
  readonly clientId: string;
  isClustered = false;
  /** The broker stores who holds each durable message, for them to reclaim after a restart. */
  storesHolders = false;
  limits: Limits = { maxMessageBytes: 0, maxOutboxBytes: 0 };
  connected = false;

  private readonly token = randomBytes(32);
  private connection: Connection | undefined;
  private retryTimer: NodeJS.Timeout | undefined;
  private readonly retryDelays = new RetryDelays();
  private revision = 0;
  private graceMs = 0;
  private clock = this.newClock();
  /** The oldest ping on this connection that has no answer. Number 0 is the hello. */
  private timedPing: { serial: number; sentAt: number } | undefined;
  private clockCheck: "none" | "wanted" | "done" = "none";
  private closed = false;
  private linkNumber = 0;
  private attempts = 0;
  private received = 0;
  private pings = 0;
  private pendingPong = 0;
  private idlePingMs = IDLE_PING_MS;
  /** After sending nothing for this long, the client cannot be sure that it still has its link. */
  private maxQuietMs = Infinity;
  private lastSentAt = 0;
  /** The ping whose answer would show that the link has outlived such a time, or 0. */
  private provingPing = 0;
  // Counted in ticks and not by the clock, so that a blocked event loop is not taken for silence.
  private sinceReceivedMs = 0;
  private sinceSentMs = 0;
  private unansweredMs: number | undefined;
  private pingTimeoutMs = UNANSWERED_MS;
  private helloTimeoutMs: number;

  constructor(
    readonly transport: Transport,
    private readonly listener: LinkListener,
    readonly internal: boolean,
    connectTimeoutMs: number,
  ) {
    this.helloTimeoutMs = answerTimeout(connectTimeoutMs);
    this.clientId = createHash("sha256").update(this.token).digest("hex").slice(0, 24);
  }

  get mustPong(): boolean {
    return this.pendingPong > 0;
  }

  /** Whether the broker's revision has a feature. */
  has(feature: Feature): boolean {
    return this.revision >= FIRST_REVISION[feature];
  }

  /** `use` names what the caller asked for. */
  requireFeature(feature: Feature, use: string): void {
    if (!this.has(feature)) throw this.tooOldFor(use);
  }

  tooOldFor(use: string): HeadraceError {
    return new HeadraceError(
      "PROTOCOL_MISMATCH",
      `The broker at ${this.transport.name} is too old for ${use}. Upgrade the broker.`,
    );
  }

  connect(): void {
    this.unansweredMs = 0;
    this.timedPing = { serial: 0, sentAt: clockMs() };
    this.lastSentAt = clockMs();
    this.provingPing = 0;
    try {
      this.connection = this.transport.open({
        frame: (frame) => this.read(frame),
        down: (cause) => this.drop(cause),
      });
    } catch (cause) {
      this.drop(failureToOpen(cause));
      return;
    }
    const { token, received, internal } = this;
    const attempt = ++this.attempts;
    this.connection.send(writeHello({ token, link: this.linkNumber, attempt, received, internal }));
  }

  /** Sends a batch, or with sequence 0 only the counters. A ping makes the broker answer at once. */
  transmit(sequence: number, ping: boolean, columns?: Columns): Buffer {
    const frame = writeBatch(
      { sequence, received: this.received, ping: ping ? ++this.pings : 0, pong: this.pendingPong },
      columns,
    );
    this.pendingPong = 0;
    if (ping) {
      this.unansweredMs ??= 0;
      this.timedPing ??= { serial: this.pings, sentAt: clockMs() };
    }
    this.send(frame);
    return frame;
  }

  send(frame: Buffer): void {
    this.sinceSentMs = 0;
    if (this.transport.remote) this.noteSending();
    this.connection?.send(frame);
  }

  /**
   * Whether the broker may have ended the link while the event loop was blocked. If so it asks, and a
   * batch or a goodbye follows. What is held back until then is safe to send on a new link.
   */
  checkForDoubt(): boolean {
    if (!this.transport.remote) return false;
    if (clockMs() - this.lastSentAt > this.maxQuietMs) this.noteSending();
    if (this.provingPing > this.pings) this.transmit(0, true);
    return this.provingPing > 0;
  }

  tick(elapsedMs: number): void {
    if (!this.connection || !this.transport.remote) return;
    this.sinceReceivedMs += elapsedMs;
    this.sinceSentMs += elapsedMs;
    const limitMs = this.connected ? this.pingTimeoutMs : this.helloTimeoutMs;
    if (this.unansweredMs !== undefined && (this.unansweredMs += elapsedMs) > limitMs) {
      if (this.connected) this.pingTimeoutMs = answerTimeout(2 * limitMs);
      else this.helloTimeoutMs = answerTimeout(2 * limitMs);
      this.drop(new HeadraceError("UNREACHABLE", `no answer came for ${limitMs} ms`));
    } else if (
      this.connected &&
      Math.max(this.sinceReceivedMs, this.sinceSentMs) >= this.idlePingMs
    ) {
      this.transmit(0, true);
    }
  }

  close(): void {
    this.closed = true;
    this.connected = false;
    clearTimeout(this.retryTimer);
    this.connection?.close();
    this.connection = undefined;
  }

  private read(frame: Buffer): void {
    let batch: IncomingBatch;
    try {
      batch = new IncomingBatch(frame);
    } catch (error) {
      this.drop(error as HeadraceError);
      return;
    }
    const goodbye = batch.goodbye();
    if (goodbye) this.drop(errorFrom(goodbye.code(), goodbye.reason() ?? ""));
    else if (this.connected) this.accept(batch);
    else this.welcome(batch);
  }

  private noteSending(): void {
    const now = clockMs();
    if (now - this.lastSentAt > this.maxQuietMs) this.provingPing = this.pings + 1;
    this.lastSentAt = now;
  }

  private newClock(): BrokerClock {
    return new BrokerClock(() => {
      if (this.clockCheck === "none") this.clockCheck = "wanted";
      if (this.connected && !this.timedPing) this.transmit(0, true);
    });
  }

  private noteReceived(batch: IncomingBatch): void {
    this.sinceReceivedMs = 0;
    this.unansweredMs = undefined;
    const brokerMs = batch.clockMs;
    if (this.timedPing && batch.pong >= this.timedPing.serial) {
      this.clock.observeAnswer(brokerMs, this.timedPing.sentAt);
      this.timedPing = undefined;
      if (this.clockCheck === "wanted") this.clockCheck = "done";
    }
    this.arrival = this.clock.observe(brokerMs, clockMs());
  }

  private reportClockCheck(): void {
    if (this.clockCheck !== "done") return;
    this.clockCheck = "none";
    this.listener.clockChecked();
  }

  private welcome(batch: IncomingBatch): void {
    const welcome = batch.welcome();
    if (welcome?.version() !== PROTOCOL_VERSION) {
      const reason = `The broker does not speak protocol version ${PROTOCOL_VERSION}.`;
      this.drop(new HeadraceError("PROTOCOL_MISMATCH", reason));
      return;
    }
    const resumed = welcome.link() === this.linkNumber;
    if (!resumed) {
      this.linkNumber = welcome.link();
      this.received = 0;
      this.pendingPong = 0;
      this.clock.retire();
      this.clock = this.newClock();
    }
    this.helloTimeoutMs = answerTimeout(2 * (this.unansweredMs ?? 0));
    this.graceMs = welcome.graceMs();
    this.noteReceived(batch);
    this.limits = {
      maxMessageBytes: welcome.maxMessageBytes(),
      maxOutboxBytes: welcome.maxOutboxBytes(),
    };
    this.isClustered = welcome.clustered();
    this.storesHolders = welcome.storesHolders();
    this.revision = welcome.revision();
    this.idlePingMs = Math.min(IDLE_PING_MS, welcome.silenceMs() / 4);
    this.maxQuietMs = welcome.silenceMs() - this.idlePingMs;
    this.connected = true;
    this.listener.up(resumed);
    this.reportClockCheck();
  }

  private accept(batch: IncomingBatch): void {
    this.noteReceived(batch);
    const { sequence } = batch;
    if (sequence > this.received + 1) {
      this.drop(new HeadraceError("PROTOCOL_MISMATCH", "A batch from the broker is missing."));
      return;
    }
    const isNew = sequence > this.received;
    if (isNew) this.received = sequence;
    this.pendingPong = Math.max(this.pendingPong, batch.ping);
    if (batch.pong >= this.provingPing) this.provingPing = 0;
    if (batch.pong === this.pings) this.pingTimeoutMs = UNANSWERED_MS;
    // Only now, and not at the welcome: a link that is dismissed each time must back off too.
    this.retryDelays.reset();
    this.listener.batch(batch, isNew);
    this.reportClockCheck();
  }

  private drop(cause: HeadraceError): void {
    const wasUp = this.connected;
    this.connected = false;
    this.connection?.close();
    this.connection = undefined;
    this.listener.down(cause, wasUp);
    if (this.closed || !this.transport.remote) return;
    const now = clockMs();
    if (wasUp) this.retryDelays.beginGrace(now + this.graceMs);
    this.retryTimer = setTimeout(() => this.connect(), this.retryDelays.next(now));
  }
}

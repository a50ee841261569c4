import type { Msg, Subscription } from "@nats-io/transport-node";
import { sleep } from "../../util/timers";
import type { QueueContext } from "./context";
import { type Delivery, deliveryOf } from "./delivery";
import { inboxOf } from "./shortcuts";
import { CONSUMER, type QueueStream } from "./stream";

const MAX_PULL = 500;
const MAX_PULL_BYTES = 4 * 1024 * 1024;
/** What a pull may ask for outside the budget, so that idle channels do not hold up the others. */
const SMALL_PULL_BYTES = 32 * 1024;
/** What JetStream counts for a message beyond its body: its subjects and headers. */
const OVERHEAD_BYTES = 512;
const PULL_MS = 1000;
/** Of a pull that has had to wait for the budget, since others do too. */
const SHORT_PULL_MS = 100;
/** How long after a large message a channel makes no small pulls. */
const LARGE_MS = 60_000;
/** A pull that has been silent for this long was lost with a server or a route. */
const SILENCE_MS = PULL_MS + 300;
const RETRY_MS = 100;
/** What is left of the expected size after each smaller message. */
const SIZE_DECAY = 0.9;
const FIRST_EXPECTED_BYTES = 64 * 1024;
const EXPIRED = 408;

interface PullListener {
  /** How many messages of this size are wanted. It need not count beyond `most`. */
  demand(bytes: number, most: number): number;
  arrive(delivery: Delivery): void;
  /** The stream may have been deleted. */
  failed(): void;
}

/** A pull is "tooSmall" if the next message has more bytes than it had left. */
type PullEnd = "done" | "tooSmall" | "failed";

interface Pull {
  reply: string;
  left: number;
  heardAt: number;
  end(how: PullEnd): void;
}

/** Fetches one channel's messages from JetStream while they are wanted, by count and by bytes. */
export class Puller {
  private readonly inbox: string;
  private subscription: Subscription | undefined;
  private pull: Pull | undefined;
  private pulls = 0;
  private isRunning = false;
  private hasOpened = false;
  /** The largest size lately. */
  private expectedBytes = FIRST_EXPECTED_BYTES;
  /** On the running clock. */
  private largeUntil = -Infinity;

  constructor(
    private readonly stream: QueueStream,
    private readonly context: QueueContext,
    private readonly listener: PullListener,
  ) {
    this.inbox = inboxOf(context.publisher.connection);
  }

  get isIdle(): boolean {
    return !this.isRunning;
  }

  demandChanged(): void {
    if (!this.isRunning && this.demand() > 0) void this.run();
  }

  /** A server forgets its pulls when it restarts. */
  reconnected(): void {
    this.pull?.end("failed");
  }

  tick(): void {
    const { pull } = this;
    const { clock, publisher } = this.context;
    if (!pull || clock.now() - pull.heardAt < SILENCE_MS) return;
    const heardAt = (pull.heardAt = clock.now());
    // On a slow link its messages may be on their way. They come before the answer to a flush.
    void publisher.flush().then(() => pull.heardAt === heardAt && pull.end("failed"));
  }

  /** Resolves once all that JetStream has sent has arrived. There must be no more demand. */
  async close(): Promise<void> {
    const { subscription } = this;
    this.subscription = undefined;
    this.pull?.end("done");
    if (this.context.publisher.connected) await subscription?.drain().catch(() => {});
    else subscription?.unsubscribe();
  }

  private demand(): number {
    if (!this.context.publisher.connected) return 0;
    const most = Math.min(
      MAX_PULL,
      this.stream.maxPull,
      Math.ceil(MAX_PULL_BYTES / this.expectedBytes),
    );
    return Math.min(most, this.listener.demand(this.expectedBytes, most));
  }

  private async run(): Promise<void> {
    this.isRunning = true;
    while (this.demand() > 0) {
      const end = await this.pullInBudget().catch(() => "failed");
      if (end === "tooSmall") this.largeUntil = this.context.clock.now() + LARGE_MS;
      if (end !== "failed") continue;
      // Pulling goes on meanwhile, since JetStream's API can be away for longer than the stream.
      this.stream.reopen();
      if (this.hasOpened) this.stream.open().catch(() => {});
      this.listener.failed();
      await sleep(RETRY_MS);
    }
    this.isRunning = false;
  }

  private async pullInBudget(): Promise<PullEnd> {
    const { pullBudget, publisher, clock } = this.context;
    if (!this.hasOpened) await this.stream.open();
    this.hasOpened = true;
    // The count should end a pull. NATS 2.9 miscounts a redelivery that meets the limit on bytes.
    const expected = this.demand() * (this.expectedBytes + OVERHEAD_BYTES);
    const bytes = Math.ceil(expected) + publisher.maxPayload + OVERHEAD_BYTES;
    const hasRoom = pullBudget.tryTake(bytes);
    if (!hasRoom && clock.now() >= this.largeUntil) return this.pullOnce(SMALL_PULL_BYTES, PULL_MS);
    if (!hasRoom) await pullBudget.take(bytes);
    try {
      return await this.pullOnce(bytes, hasRoom ? PULL_MS : SHORT_PULL_MS);
    } finally {
      pullBudget.giveBack(bytes);
    }
  }

  private async pullOnce(bytes: number, ms: number): Promise<PullEnd> {
    const batch = this.demand();
    if (batch <= 0) return "done";
    const { clock, publisher } = this.context;
    this.subscription ??= publisher.connection.subscribe(`${this.inbox}.*`, {
      callback: (error, message) => (error ? (this.subscription = undefined) : this.hear(message)),
    });
    const reply = `${this.inbox}.${++this.pulls}`;
    const request = JSON.stringify({ batch, max_bytes: bytes, expires: ms * 1e6 });
    const subject = `$JS.API.CONSUMER.MSG.NEXT.${this.stream.name}.${CONSUMER}`;
    publisher.connection.publish(subject, request, { reply });
    const how = await new Promise<PullEnd>((end) => {
      this.pull = { reply, left: batch, heardAt: clock.now(), end };
    });
    this.pull = undefined;
    return how;
  }

  private hear(message: Msg): void {
    const { pull } = this;
    const delivery = deliveryOf(message);
    if (!delivery) {
      if (message.subject !== pull?.reply) return;
      const { code, description = "" } = message.headers ?? {};
      if (code === EXPIRED || /Batch Completed/i.test(description)) return pull.end("done");
      return pull.end(/Exceeds MaxBytes/i.test(description) ? "tooSmall" : "failed");
    }
    this.expectedBytes = Math.max(1, delivery.data.length, this.expectedBytes * SIZE_DECAY);
    if (delivery.data.length + OVERHEAD_BYTES > SMALL_PULL_BYTES)
      this.largeUntil = this.context.clock.now() + LARGE_MS;
    this.listener.arrive(delivery);
    if (!pull) return;
    pull.heardAt = this.context.clock.now();
    if (--pull.left === 0) pull.end("done");
  }
}

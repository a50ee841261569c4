import type { Msg } from "@nats-io/transport-node";
import { Fifo } from "../../util/fifo";
import { sleep } from "../../util/timers";
import { loadNats, natsUnreachable } from "../nats/connection";
import type { NatsPublisher } from "../nats/publisher";
import type { RunningClock } from "./running-clock";

/** A batch starts only while less is on its way, so pings and other traffic never wait long. */
export const WINDOW_BYTES = 1024 * 1024;
/** After this long, NATS is asked whether a batch has reached it. */
const LATE_MS = 100;
/** How long JetStream may be silent about a batch that has reached NATS. */
const ANSWER_MS = 2000;
/** NATS works on one of these while the next is filled. */
const CHUNK_BYTES = 32 * 1024;
const CRLF = 0x0d0a;
const CLOSE_MS = 1000;
const CLOSE_POLL_MS = 10;
const NO_RESPONDERS = 503;
/** A confirmation starts with `{"stream"`, and a refusal with `{"error"`. */
const CONFIRMATION_MARK = "s".charCodeAt(0);

export interface Publication {
  /** As NATS carries them. */
  headers: string;
  body: Uint8Array;
}

/** After "unknown" the message may be stored. An error is JetStream's refusal of this attempt. */
export type Receipt = "stored" | "unknown" | "noStream" | Error;

interface Batch {
  receipts: Receipt[];
  unanswered: number;
  /** What it takes of the window. */
  bytes: number;
  state: "sent" | "flushing" | "arrived";
  /** On the running clock: when it was sent, arrived or last had an answer. */
  activeAt: number;
  resolve: (receipts: Receipt[]) => void;
}

/** The NATS client has no public way to write many messages as one buffer. */
interface ClientInternals {
  options: { inboxPrefix?: string };
  protocol: { sendCommand(bytes: Uint8Array): void };
}

function receiptOf(reply: Msg): Receipt {
  const { data } = reply;
  if (data[2] === CONFIRMATION_MARK) return "stored";
  if (data.length === 0) return reply.headers?.code === NO_RESPONDERS ? "noStream" : "unknown";
  try {
    const { error, seq } = reply.json<{
      error?: { err_code: number; description: string };
      seq?: number;
    }>();
    if (error) return Object.assign(new Error(error.description), { code: error.err_code });
    return seq ? "stored" : "unknown";
  } catch {
    return "unknown";
  }
}

/**
 * Publishes batches to JetStream for all channels, with one subscription for the confirmations.
 * The NATS client's own `publish` makes a promise, a timer and an Error for each message.
 */
export class StreamPublisher {
  private readonly inbox: string;
  private readonly batches = new Map<number, Batch>();
  private readonly waiting = new Fifo<() => void>();
  private readonly internals: ClientInternals;
  private bytesInFlight = 0;
  private lastBatch = 0;
  private isClosed = false;

  constructor(
    private readonly publisher: NatsPublisher,
    private readonly clock: RunningClock,
  ) {
    this.internals = publisher.connection as unknown as ClientInternals;
    this.inbox = `${loadNats().createInbox(this.internals.options.inboxPrefix)}.`;
    publisher.connection.subscribe(`${this.inbox}*.*`, {
      // The connection's status reports an error too.
      callback: (error, reply) => void (error ?? this.receive(reply)),
    });
  }

  /** Waits for room in the window, and then calls `take`. Gives a receipt for each that it took. */
  publish(subject: string, take: () => Publication[]): Promise<Receipt[]> {
    return new Promise((resolve, reject) => {
      this.waiting.push(() => {
        if (!this.publisher.connected || this.isClosed) return reject(natsUnreachable());
        this.send(subject, take(), resolve);
      });
      this.admit();
    });
  }

  tick(): void {
    if (!this.publisher.connected) return this.abandon();
    const now = this.clock.now();
    for (const [id, batch] of this.batches) {
      const silentMs = now - batch.activeAt;
      if (batch.state === "sent" && silentMs >= LATE_MS) void this.awaitArrival(id, batch);
      else if (batch.state === "arrived" && silentMs >= ANSWER_MS) this.end(id);
    }
  }

  /** The connection has broken, so the answers that are missing will not come. */
  abandon(): void {
    for (const id of [...this.batches.keys()]) this.end(id);
  }

  /** Gives the batches under way a moment to be confirmed. */
  async close(): Promise<void> {
    this.isClosed = true;
    for (let ms = 0; ms < CLOSE_MS && this.batches.size > 0; ms += CLOSE_POLL_MS)
      await sleep(CLOSE_POLL_MS);
    this.abandon();
  }

  private admit(): void {
    while (this.bytesInFlight < WINDOW_BYTES && this.waiting.length > 0) this.waiting.shift()!();
  }

  private send(subject: string, messages: Publication[], resolve: Batch["resolve"]): void {
    if (messages.length === 0) return resolve([]);
    const id = ++this.lastBatch;
    const bytes = this.write(`HPUB ${subject} ${this.inbox}${id}.`, messages);
    const receipts = messages.map((): Receipt => "unknown");
    const unanswered = messages.length;
    const activeAt = this.clock.now();
    this.bytesInFlight += bytes;
    this.batches.set(id, { receipts, unanswered, bytes, state: "sent", activeAt, resolve });
  }

  /** Each message's reply subject ends with its index. Gives the bytes written. */
  private write(command: string, messages: Publication[]): number {
    let chunk = Buffer.alloc(0);
    let [at, total] = [0, 0];
    for (const [index, { headers, body }] of messages.entries()) {
      const headerBytes = Buffer.byteLength(headers);
      const line = `${command}${index} ${headerBytes} ${headerBytes + body.length}\r\n`;
      const size = Buffer.byteLength(line) + headerBytes + body.length + 2;
      if (at + size > chunk.length) {
        if (at > 0) this.internals.protocol.sendCommand(chunk.subarray(0, at));
        const expected = Math.min(CHUNK_BYTES, size * (messages.length - index));
        chunk = Buffer.allocUnsafe(Math.max(size, expected));
        at = 0;
      }
      at += chunk.write(line + headers, at);
      chunk.set(body, at);
      at = chunk.writeUInt16BE(CRLF, at + body.length);
      total += size;
    }
    this.internals.protocol.sendCommand(chunk.subarray(0, at));
    return total;
  }

  private receive(reply: Msg): void {
    const { subject } = reply;
    const dot = subject.lastIndexOf(".");
    const id = Number(subject.slice(this.inbox.length, dot));
    const index = Number(subject.slice(dot + 1));
    const batch = this.batches.get(id);
    if (batch?.receipts[index] !== "unknown") return;
    const receipt = receiptOf(reply);
    if (receipt === "unknown") return;
    batch.receipts[index] = receipt;
    if (--batch.unanswered === 0) this.end(id);
    else if (batch.state === "arrived") batch.activeAt = this.clock.now();
  }

  /** Time on a slow link is not JetStream's silence, and a silent stream must not keep the window. */
  private async awaitArrival(id: number, batch: Batch): Promise<void> {
    batch.state = "flushing";
    if (!(await this.publisher.flush())) return this.end(id);
    batch.state = "arrived";
    batch.activeAt = this.clock.now();
    this.leaveWindow(batch);
  }

  private end(id: number): void {
    const batch = this.batches.get(id);
    if (!batch) return;
    this.batches.delete(id);
    batch.resolve(batch.receipts);
    this.leaveWindow(batch);
  }

  private leaveWindow(batch: Batch): void {
    this.bytesInFlight -= batch.bytes;
    batch.bytes = 0;
    this.admit();
  }
}

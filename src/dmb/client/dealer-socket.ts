import { randomBytes } from "node:crypto";
import { connect } from "node:net";
import { closedError, HeadraceError, messageOf } from "../../api/errors";
import { rejectionForCaller } from "../../util/caller-stack";
import { startTimeout } from "../../util/deadline";
import { escapeControls, quote } from "../../util/names";
import { clearTimeout, setTimeout } from "../../util/timers";
import { MultipartConnection } from "../../transport/multipart-connection";
import { clientTerms } from "../wire/socket-terms";
import { framesOf, ID_BYTES, packMap, parse } from "../wire/protocol";
import type { Parsed, Parts, Port, Properties } from "../wire/protocol";

const RECONNECT_MS = 100;
const MAX_OUTBOX_BYTES = 64 * 1024 * 1024;
const REQUEST_OVERHEAD_BYTES = 512;

interface Request extends Pick<Parts, "command" | "name" | "body"> {
  readonly properties: Properties;
}

interface DealerSocketListener {
  /** A message that answers no request. */
  message(message: Parsed): void;
  /** It comes before the requests that were waiting for the connection are sent. */
  connected(): void;
  warn(warning: Error): void;
}

interface PendingRequest {
  readonly frames: Buffer[];
  readonly awaitsReply: boolean;
  wasSent: boolean;
  settle(error?: HeadraceError): void;
}

/** A client's connection to one port. It reconnects, and matches replies to requests. */
export class DealerSocket {
  /** ZeroMQ reserves ids that start with a zero byte. */
  readonly routingId = Buffer.concat([Buffer.of(1), randomBytes(11)]);
  private readonly pending = new Map<string, PendingRequest>();
  private readonly address: string;
  private connection!: MultipartConnection;
  private pendingBytes = 0;
  private retry: NodeJS.Timeout | undefined;
  private onIdle: (() => void) | undefined;
  private stopping = false;
  private stopped = false;

  constructor(
    private readonly port: Port,
    private readonly target: { host: string; port: number; timeoutMs: number },
    private readonly listener: DealerSocketListener,
  ) {
    this.address = `${quote(target.host)}, port ${target.port}`;
    this.open();
  }

  get isIdle(): boolean {
    return this.pending.size === 0;
  }

  get isConnected(): boolean {
    return this.connection.isReady && this.connection.socket.writable;
  }

  set reading(reading: boolean) {
    if (reading) this.connection.socket.resume();
    else this.connection.socket.pause();
  }

  /** Resolves on the reply if `properties.ack` is set, and otherwise once it is written. */
  request({ properties, ...parts }: Request): Promise<void> {
    if (this.stopping) return Promise.reject(closedError());
    const size = REQUEST_OVERHEAD_BYTES + (parts.body?.length ?? 0);
    if (this.pendingBytes + size > MAX_OUTBOX_BYTES) {
      const text = `Over ${MAX_OUTBOX_BYTES} bytes are waiting for the server. Await earlier calls.`;
      return Promise.reject(new HeadraceError("OUTBOX_FULL", text));
    }
    const id = randomBytes(ID_BYTES);
    const key = id.toString("hex");
    const frames = framesOf(this.port, { ...parts, id, packedProperties: packMap(properties) });
    return new Promise((resolve) => {
      const cancelTimeout = startTimeout(this.target.timeoutMs, () =>
        pending.settle(this.overdue(pending)),
      );
      const pending: PendingRequest = {
        frames,
        awaitsReply: properties.ack === true,
        wasSent: false,
        settle: (error) => {
          if (!this.pending.delete(key)) return;
          cancelTimeout();
          this.pendingBytes -= size;
          resolve(error && rejectionForCaller(error));
          if (this.isIdle) this.onIdle?.();
        },
      };
      this.pending.set(key, pending);
      this.pendingBytes += size;
      this.reading = true;
      if (this.isConnected) this.write(pending);
    });
  }

  /** Lets requests finish, each within its own deadline. */
  async stop(): Promise<void> {
    this.stopping = true;
    if (!this.isIdle) await new Promise<void>((resolve) => (this.onIdle = resolve));
    this.stopped = true;
    clearTimeout(this.retry);
    const { socket, isReady } = this.connection;
    if (socket.closed) return;
    const closed = new Promise((resolve) => socket.once("close", resolve));
    // Waiting for the server's end keeps a reset from overtaking the last writes.
    const cancelTimeout = startTimeout(isReady ? this.target.timeoutMs : 0, () => socket.destroy());
    socket.resume().end();
    await closed;
    cancelTimeout();
  }

  private open(): void {
    const { host, port } = this.target;
    const listener = {
      ready: (): void => {
        this.listener.connected();
        for (const pending of this.pending.values()) if (!pending.wasSent) this.write(pending);
      },
      message: (frames: Buffer[]): void => this.read(frames),
      closed: (violation: string | undefined): void => this.closed(violation),
    };
    this.connection = new MultipartConnection(
      connect({ host, port }),
      listener,
      clientTerms(this.routingId),
    );
  }

  private write(pending: PendingRequest): void {
    pending.wasSent = true;
    this.connection.send(pending.frames, (error) => {
      if (!error && !pending.awaitsReply) pending.settle();
    });
    // Requests that time out leave their bytes behind, so a server that reads nothing is dropped.
    const { socket } = this.connection;
    if (socket.writableLength > 2 * MAX_OUTBOX_BYTES) socket.destroy();
  }

  private read(frames: Buffer[]): void {
    let message: Parsed;
    try {
      message = parse(this.port, frames);
    } catch (cause) {
      return this.mismatch(messageOf(cause));
    }
    const { command, id, properties } = message;
    // A delivery has its sender's id, so it may match a request without answering it.
    if (command === "DELIVERY" || command === "FLUSHCXX") return this.listener.message(message);
    const pending = this.pending.get(id.toString("hex"));
    if (command === "COMPLETE") return pending?.settle();
    // DMB's server reports a failed signalling command by echoing it.
    const reason = escapeControls(messageOf(properties.exception ?? `${command} failed.`));
    const error = new HeadraceError("REMOTE_ERROR", `The server refused: ${reason}`);
    if (pending) pending.settle(error);
    else this.listener.warn(error);
  }

  private closed(violation: string | undefined): void {
    if (violation) this.mismatch(violation);
    for (const pending of this.pending.values()) {
      if (!pending.wasSent) continue;
      const text = `The connection to ${this.address} broke before the server answered.`;
      pending.settle(new HeadraceError("OUTCOME_UNKNOWN", text));
    }
    if (!this.stopped) this.retry = setTimeout(() => this.open(), RECONNECT_MS);
  }

  private mismatch(problem: string): void {
    const text = `The server at ${this.address} broke the DMB protocol: ${problem}`;
    this.listener.warn(new HeadraceError("PROTOCOL_MISMATCH", text));
  }

  private overdue({ wasSent }: PendingRequest): HeadraceError {
    const within = `at ${this.address} within ${this.target.timeoutMs} ms`;
    return wasSent
      ? new HeadraceError("OUTCOME_UNKNOWN", `No answer from the DMB server ${within}.`)
      : new HeadraceError("UNREACHABLE", `Found no DMB server ${within}. Nothing was sent.`);
  }
}

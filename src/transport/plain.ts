import type { Socket } from "node:net";
import { type Address, formatAddress } from "../util/address";
import { HeadraceError, messageOf } from "../api/errors";
import {
  type Connection,
  type ConnectionListener,
  newRoutingId,
  refusedClient,
  type Transport,
} from "./transport";
import * as zmtp from "../wire/zmtp";

/** Up to this size, a copy costs less than a write in two parts. */
const JOIN_BYTES = 2048;

class PlainConnection implements Connection, zmtp.ZmtpListener {
  private readonly socket: Socket;
  private readonly reader = new zmtp.ZmtpReader(this);
  /** Until the broker is ready. */
  private queued: Buffer[] | undefined = [];
  private closed = false;

  constructor(
    address: Address,
    private readonly listener: ConnectionListener,
  ) {
    this.socket = zmtp
      .openSocket(address, {
        buffer: () => this.reader.space(),
        callback: (count) => this.read(count),
      })
      .on("error", (cause) => this.fail(new HeadraceError("UNREACHABLE", cause.message, { cause })))
      .on("close", () => this.fail(new HeadraceError("UNREACHABLE", "the connection was closed")));
    // A broker that wants keys would hang up on a whole greeting before it had said so.
    this.socket.write(zmtp.GREETING.subarray(0, zmtp.OPENING_BYTES));
  }

  send(frame: Buffer): void {
    if (this.queued) return void this.queued.push(frame);
    if (frame.length <= JOIN_BYTES)
      return void this.socket.write(zmtp.frameStart(frame.length, frame));
    this.socket.cork();
    this.socket.write(zmtp.frameStart(frame.length));
    this.socket.write(frame);
    this.socket.uncork();
  }

  close(): void {
    this.closed = true;
    this.socket.destroy();
  }

  greeting(mechanism: string | undefined): void {
    if (mechanism === undefined) return this.notABroker();
    if (mechanism !== "NULL") return this.fail(refusedClient("it wants keys, so pass `security`"));
    const rest = zmtp.GREETING.subarray(zmtp.OPENING_BYTES);
    this.socket.write(Buffer.concat([rest, zmtp.readyCommand(newRoutingId())]));
  }

  command(name: string): void {
    if (name === "ERROR") this.fail(refusedClient("it turned down the handshake"));
    if (name !== "READY" || this.closed) return;
    const queued = this.queued ?? [];
    this.queued = undefined;
    for (const frame of queued) this.send(frame);
  }

  frame(body: Buffer): void {
    if (!this.closed) this.listener.frame(body);
  }

  oversized(): void {
    this.notABroker();
  }

  /** Nothing that a peer sends may become an uncaught exception. */
  private read(count: number): boolean {
    try {
      this.reader.filled(count);
    } catch (cause) {
      this.fail(new HeadraceError("PROTOCOL_MISMATCH", messageOf(cause), { cause }));
    }
    return true;
  }

  private notABroker(): void {
    const reason = "What listens at this address is not a Headrace broker. Check the address.";
    this.fail(new HeadraceError("PROTOCOL_MISMATCH", reason));
  }

  private fail(cause: HeadraceError): void {
    if (this.closed) return;
    this.close();
    this.listener.down(cause);
  }
}

/** For connections without keys. It uses no addon, so nothing in it can abort the process. */
export function plainTransport(address: Address): Transport {
  return {
    name: formatAddress(address),
    remote: true,
    open: (listener) => new PlainConnection(address, listener),
  };
}

import { randomBytes } from "node:crypto";
import { Dealer } from "zeromq";
import { type Address, formatAddress } from "../address";
import { HeadraceError, messageOf } from "../errors";
import { Queue } from "./queue";
import type { Connection, ConnectionListener, Transport } from "./transport";
import type { ClientSecurity } from "./types";

class ZeromqConnection implements Connection {
  private readonly socket: Dealer;
  private readonly unsent = new Queue<Buffer>();
  private writing = false;
  private greeted = false;
  private reached = false;

  constructor(
    url: string,
    private readonly security: ClientSecurity | undefined,
    private readonly listener: ConnectionListener,
  ) {
    this.socket = new Dealer({
      // The link resends by sequence number, so libzmq must keep and retry nothing.
      immediate: true,
      linger: 0,
      reconnectInterval: -1,
      // Unguessable, so that no other peer can pose as this connection once it has broken.
      routingId: randomBytes(16).toString("hex"),
      ipv6: url.startsWith("tcp://["),
      ...(security && {
        curveServerKey: security.serverKey,
        curvePublicKey: security.publicKey,
        curveSecretKey: security.secretKey,
      }),
    });
    this.guard(this.watch());
    this.guard(this.read(url));
  }

  send(frame: Buffer): void {
    this.unsent.push(frame);
    if (!this.writing) this.guard(this.write());
  }

  close(): void {
    if (!this.socket.closed) this.socket.close();
  }

  private async write(): Promise<void> {
    this.writing = true;
    for (let frame = this.unsent.shift(); frame; frame = this.unsent.shift()) {
      await this.socket.send(frame);
    }
    this.writing = false;
  }

  private async read(url: string): Promise<void> {
    this.socket.connect(url);
    for await (const [frame] of this.socket) {
      if (frame && !this.socket.closed) this.listener.frame(frame);
    }
  }

  private async watch(): Promise<void> {
    for await (const { type } of this.socket.events) {
      if (type === "connect") this.reached = true;
      else if (type === "handshake") this.greeted = true;
      else if (type === "handshake:error:auth") this.refuse("its allow-list lacks this publicKey");
      else if (type === "handshake:error:protocol") this.refuse(this.mismatch());
      else if (type === "disconnect" || type === "close") this.ended();
    }
  }

  private mismatch(): string {
    return this.security
      ? "the serverKey is not its key, publicKey and secretKey are no pair, or it has no security"
      : "it wants keys, so pass `security`";
  }

  private ended(): void {
    // A broker that cannot decrypt the greeting hangs up without a word.
    if (this.security && this.reached && !this.greeted) this.refuse(this.mismatch());
    const reason = this.reached ? "the connection was closed" : "nothing is listening";
    this.fail(new HeadraceError("UNREACHABLE", reason));
  }

  private refuse(reason: string): void {
    this.fail(new HeadraceError("UNAUTHORIZED", `The broker refused this client: ${reason}.`));
  }

  private guard(task: Promise<void>): void {
    task.catch((cause: unknown) => {
      this.fail(new HeadraceError("UNREACHABLE", messageOf(cause), { cause }));
    });
  }

  private fail(cause: HeadraceError): void {
    if (this.socket.closed) return;
    this.close();
    this.listener.down(cause);
  }
}

export function zeromqTransport(address: Address, security?: ClientSecurity): Transport {
  const name = formatAddress(address);
  return { name, remote: true, open: (listener) => new ZeromqConnection(name, security, listener) };
}

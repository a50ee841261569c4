import type { Socket } from "node:net";
import type * as Zeromq from "zeromq";
import { type Address, formatAddress } from "../util/address";
import { ownCopyOf } from "../util/bytes";
import { requireSpareDescriptors } from "../util/descriptors";
import { HeadraceError, messageOf } from "../api/errors";
import { Fifo } from "../util/fifo";
import { destinationOf, HAS_UNIX_SOCKETS } from "../util/ipc-file";
import { ownKeysOnly } from "../util/inherited-keys";
import {
  type Connection,
  type ConnectionListener,
  newRoutingId,
  refusedClient,
  type Transport,
} from "./transport";
import { loadZeromq } from "./zeromq-package";
import type { ClientSecurity } from "../api/client";
import { GREETING, GREETING_BYTES, mechanismOf, OPENING_BYTES, openSocket } from "../wire/zmtp";

/** libzmq aborts if it cannot open what its threads and a socket need. */
const SPARE_DESCRIPTORS = 16;
/** One unexplained hang-up may be a broken connection. This many in a row are a refusal. */
const HANG_UPS_TO_REFUSAL = 3;
const HAS_NO_KEYS = "it has no security, and this client has keys";

/** The most that libzmq allows in a context. A connection takes three, with its monitor's pair. */
const MAX_SOCKETS = 65_535;

/** Not zeromq.js's default context, which is the host's and allows only 1,023 sockets. */
let context: Zeromq.Context | undefined;

function openDealer(options: Zeromq.SocketOptions<Zeromq.Dealer>): Zeromq.Dealer {
  try {
    requireSpareDescriptors(SPARE_DESCRIPTORS);
  } catch (cause) {
    const { code } = cause as NodeJS.ErrnoException;
    if (code !== "EMFILE" && code !== "ENFILE") throw cause;
    const message =
      `the process has too few file descriptors left (${code}), and a client with keys takes four. ` +
      "Raise `ulimit -n`";
    throw new Error(message, { cause });
  }
  const { Context, Dealer } = loadZeromq();
  context ??= new Context(ownKeysOnly({ maxSockets: MAX_SOCKETS, blocky: false }));
  let socket: Zeromq.Dealer | undefined;
  try {
    socket = new Dealer(ownKeysOnly({ ...options, context }));
    // The first use opens the monitor.
    void socket.events;
    return socket;
  } catch (cause) {
    socket?.close();
    // There are descriptors to spare, and libzmq has the same code for its own limit.
    if ((cause as NodeJS.ErrnoException).code !== "EMFILE") throw cause;
    throw new Error(`a thread can have at most ${MAX_SOCKETS / 3} clients with keys`, { cause });
  }
}

interface Target {
  readonly address: Address;
  readonly security: ClientSecurity;
  hangUps: number;
}

class CurveConnection implements Connection {
  private readonly socket: Zeromq.Dealer;
  private readonly unsent = new Fifo<Buffer>();
  private probe: Socket | undefined;
  private writing = false;
  private greeted = false;
  private reached = false;
  private closed = false;

  constructor(
    private readonly target: Target,
    private readonly listener: ConnectionListener,
  ) {
    const destination = destinationOf(target.address);
    // Only a broker without keys has a named pipe, which libzmq could not reach.
    if (destination.scheme === "ipc" && !HAS_UNIX_SOCKETS) throw refusedClient(HAS_NO_KEYS);
    const url = formatAddress(destination);
    this.socket = openDealer({
      // The link resends by sequence number, so libzmq must keep and retry nothing.
      immediate: true,
      linger: 0,
      reconnectInterval: -1,
      routingId: newRoutingId(),
      ipv6: url.startsWith("tcp://["),
      curveServerKey: target.security.serverKey,
      curvePublicKey: target.security.publicKey,
      curveSecretKey: target.security.secretKey,
    });
    this.guard(this.watch());
    this.guard(this.read(url));
  }

  send(frame: Buffer): void {
    this.unsent.push(frame);
    if (!this.writing) this.guard(this.write());
  }

  close(): void {
    this.closed = true;
    this.probe?.destroy();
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
      // Node 24 aborts at exit if an addon's own buffer was marked as untransferable, as frames are.
      if (frame && !this.closed) this.listener.frame(ownCopyOf(frame));
    }
  }

  private async watch(): Promise<void> {
    for await (const { type } of this.socket.events) {
      if (type === "connect") {
        this.reached = true;
      } else if (type === "handshake") {
        this.greeted = true;
        this.target.hangUps = 0;
      } else if (type === "handshake:error:auth") {
        this.fail(refusedClient("its allow-list lacks this publicKey"));
      } else if (type === "disconnect" || type === "close") {
        if (this.reached && !this.greeted) this.explainHangUp();
        else this.unreachable();
      }
    }
  }

  /** A broker that cannot decrypt the handshake hangs up without a word, as a dead proxy does. */
  private explainHangUp(): void {
    if (this.closed || this.probe) return;
    const probe = (this.probe = openSocket(this.target.address));
    probe.on("error", () => {}).on("close", () => this.unreachable());
    probe.write(GREETING.subarray(0, OPENING_BYTES));
    probe.on("readable", () => {
      const greeting = probe.read(GREETING_BYTES) as Buffer | null;
      if (!greeting) return;
      const mechanism = greeting.length === GREETING_BYTES ? mechanismOf(greeting) : undefined;
      if (mechanism === "NULL") {
        this.fail(refusedClient(HAS_NO_KEYS));
      } else if (mechanism && ++this.target.hangUps >= HANG_UPS_TO_REFUSAL) {
        this.fail(
          refusedClient("the serverKey is not its key, or publicKey and secretKey are no pair"),
        );
      } else {
        this.unreachable();
      }
    });
  }

  private unreachable(): void {
    const reason = this.reached ? "the connection was closed" : "nothing is listening";
    this.fail(new HeadraceError("UNREACHABLE", reason));
  }

  private guard(task: Promise<void>): void {
    task.catch((cause: unknown) => {
      this.fail(new HeadraceError("UNREACHABLE", messageOf(cause), { cause }));
    });
  }

  private fail(cause: HeadraceError): void {
    if (this.closed) return;
    this.close();
    this.listener.down(cause);
  }
}

/** For connections with keys, on the main thread. */
export function curveTransport(address: Address, security: ClientSecurity): Transport {
  const target = { address, security, hangUps: 0 };
  return {
    name: formatAddress(address),
    remote: true,
    open: (listener) => new CurveConnection(target, listener),
  };
}

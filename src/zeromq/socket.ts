import type { Server, Socket } from "node:net";
import { HeadraceError, messageOf } from "../api/errors";
import type { PathListener } from "../api/extension";
import type { SocketTerms } from "../transport/multipart-connection";
import { type Address, formatAddress } from "../util/address";
import { clockMs } from "../util/clock";
import { startTimeout } from "../util/deadline";
import { listen, portOf } from "../util/listen";
import { clearTimeout, setTimeout } from "../util/timers";
import { openSocket } from "../wire/zmtp";
import { Dealer } from "./dealer";
import { Intake } from "./intake";
import { PathKeeper } from "./path-keeper";
import { Peer } from "./peer";
import { Pub } from "./pub";
import { Push } from "./push";
import type { Role, RoleContext } from "./role";
import { Router } from "./router";

/** The same as libzmq's. */
const RECONNECT_MS = 100;
/** After any failure but that of a peer that is not up, such as an unknown host. */
const SLOW_RECONNECT_MS = 1000;
const PEER_IS_DOWN = ["ECONNREFUSED", "ENOENT"];
const MAX_FRAMES = 1024;
/** For a handshake, or a request's envelope. The client refuses a body that is over the limit. */
const SPARE_BYTES = 1024;
/** Enough to hand the broker what is already done, when the peers have used up the time. */
const MIN_CLIENT_CLOSE_MS = 250;

const KINDS = {
  pull: { Role: Intake, peerTypes: ["PUSH"] },
  push: { Role: Push, peerTypes: ["PULL"] },
  sub: { Role: Intake, peerTypes: ["PUB", "XPUB"] },
  pub: { Role: Pub, peerTypes: ["SUB", "XSUB"] },
  router: { Role: Router, peerTypes: ["REQ", "DEALER", "ROUTER"] },
  dealer: { Role: Dealer, peerTypes: ["REP", "ROUTER", "DEALER"] },
};

export interface Limits {
  maxMessageBytes: number;
  maxClients: number;
  ipcMode: number;
}

/** TCP allows it when the system picks the absent peer's port for this end. */
function isConnectedToItself({
  localAddress,
  localPort,
  remoteAddress,
  remotePort,
}: Socket): boolean {
  return localPort !== undefined && localPort === remotePort && localAddress === remoteAddress;
}

/** One entry of the `zeromq` option: its listener or its connection, and its peers. */
export class GatewaySocket {
  private readonly role: Role;
  private readonly terms: SocketTerms;
  /** One that has gone stays here while its messages wait, so that those are bounded too. */
  private readonly peers = new Set<Peer>();
  private server: Server | PathKeeper | undefined;
  private retryTimer: NodeJS.Timeout | undefined;
  private isClosing = false;

  constructor(
    private readonly context: RoleContext,
    private readonly limits: Limits,
  ) {
    const { socket } = context.options;
    const { Role, peerTypes } = KINDS[socket];
    this.role = new Role(context);
    this.terms = {
      type: socket.toUpperCase(),
      peerTypes,
      maxMessageBytes: limits.maxMessageBytes + SPARE_BYTES,
      maxFrames: MAX_FRAMES,
    };
  }

  /** Resolves to the real address. It does not wait for a peer. */
  async open(address: Address, onPath: PathListener): Promise<string> {
    await this.role.start?.();
    if (this.context.options.bind === undefined) {
      this.connect(address);
      return formatAddress(address);
    }
    const server = await this.listen(address);
    this.server =
      address.scheme === "ipc"
        ? new PathKeeper(address.path, server, () => this.listen(address), onPath)
        : server;
    return formatAddress(address.scheme === "tcp" ? { ...address, port: portOf(server) } : address);
  }

  /** Finishes the work in hand, for up to this long. Rejects if it could not queue all that it had read. */
  async close(timeoutMs: number): Promise<void> {
    const endsAt = clockMs() + timeoutMs;
    this.isClosing = true;
    clearTimeout(this.retryTimer);
    this.server?.close();
    await new Promise<void>((resolve) => {
      const cancelTimeout = startTimeout(timeoutMs, resolve);
      void this.windDown().then(cancelTimeout).then(resolve);
    });
    let held = 0;
    for (const peer of this.peers) held += peer.destroy();
    await this.peersEnded();
    let count = this.role.abandon ? held + this.role.abandon() : 0;
    const leftMs = Math.max(MIN_CLIENT_CLOSE_MS, endsAt - clockMs());
    await this.context.client.close({ timeoutMs: leftMs }).catch((error: HeadraceError) => {
      if (count === 0) throw error;
      count += error.count ?? 0;
    });
    if (count > 0) {
      const text = `The broker closed before it had room for what ZeroMQ peers had sent, so ${count} messages were lost.`;
      throw new HeadraceError("BROKER_FULL", text, { count });
    }
  }

  private async listen(address: Address): Promise<Server> {
    const server = await listen(address, (socket) => this.accept(socket), this.limits.ipcMode);
    return server.on("error", (error) => this.context.tally.refused(error.message));
  }

  private async windDown(): Promise<void> {
    if (this.role.readsToEnd) {
      for (const peer of this.peers) peer.end();
      await this.peersEnded();
    }
    await this.role.finish();
    for (const peer of this.peers) peer.close();
    await this.peersEnded();
  }

  private async peersEnded(): Promise<void> {
    await Promise.all(Array.from(this.peers, (peer) => peer.ended));
  }

  private accept(socket: Socket): void {
    const { maxClients } = this.limits;
    // The peer speaks first. One with keys that read the greeting first would leave without a trace.
    socket.once("data", () => socket.uncork()).cork();
    if (this.peers.size < maxClients) return void this.add(socket);
    socket.destroy();
    this.context.tally.refused(`maxClients is ${maxClients}`);
  }

  private connect(address: Address): void {
    let delayMs = RECONNECT_MS;
    const failed = (error: NodeJS.ErrnoException): void => {
      if (PEER_IS_DOWN.includes(error.code!)) return;
      delayMs = SLOW_RECONNECT_MS;
      this.context.tally.unreachable(messageOf(error));
    };
    const socket = openSocket(address).once("error", failed);
    socket.once("connect", () => {
      socket.off("error", failed);
      if (isConnectedToItself(socket)) socket.resetAndDestroy();
    });
    void this.add(socket).then(() => {
      if (!this.isClosing) this.retryTimer = setTimeout(() => this.connect(address), delayMs);
    });
  }

  /** Resolves when the peer has ended. */
  private async add(socket: Socket): Promise<void> {
    const peer = new Peer(socket, this.terms, this.context.tally, (ready) => {
      if (!this.isClosing || this.role.readsToEnd) return this.role.join(ready);
      ready.close();
      return {};
    });
    this.peers.add(peer);
    await peer.ended;
    this.peers.delete(peer);
  }
}

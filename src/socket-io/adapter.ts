import {
  Adapter,
  type BroadcastOptions,
  ClusterAdapter,
  type ClusterMessage,
  type ClusterResponse,
  MessageType,
  type Room,
} from "socket.io-adapter";
import { HeadraceError } from "../api/errors";
import { rejectionForCaller } from "../util/caller-stack";
import { queueMicrotask } from "../util/timers";
import type { ServerMessage } from "./encoding";
import type { Hub, Member } from "./hub";
import { type Question, ServerQuery } from "./server-query";

/** What the adapter needs of Socket.IO's class, whose package is not a dependency. */
export interface Namespace {
  name: string;
  server: object;
  adapter: unknown;
}

/** With `total`, a lost part cannot make the rest pass for the whole. */
interface SocketsPart {
  requestId: string;
  sockets: unknown[];
  total: number;
}

/** A handshake is about 1 KiB, so a busy server's sockets would not fit in one message. */
const SOCKETS_PER_RESPONSE = 100;
const DONE = Promise.resolve();
const local = Adapter.prototype;

function plain({ rooms, except, flags }: BroadcastOptions): {
  rooms: Room[];
  except: Room[];
  flags?: object;
} {
  return { rooms: [...rooms], except: [...(except ?? [])], flags };
}

/**
 * The base class handles what other servers ask. The asking side is replaced: there, local work
 * waits for the publish, and requests wait for a fixed number of servers, dead ones included.
 */
export class HeadraceAdapter extends ClusterAdapter implements Member {
  declare readonly nsp: Namespace;
  readonly group: string;
  protected override readonly uid: string;
  private readonly joined: Promise<void>;
  private isCountingAcks = false;

  constructor(
    namespace: Namespace,
    private readonly hub: Hub,
    private readonly requestsTimeout: number,
  ) {
    super(namespace);
    this.uid = hub.inbox;
    this.group = hub.groupOf(namespace.name);
    this.joined = hub.join(this);
  }

  /** Resolves once this namespace receives from the other servers. */
  override init(): Promise<void> {
    return this.joined;
  }

  /** Sending still works afterwards: a dynamic namespace closes before its last `disconnect`. */
  override close(): Promise<void> {
    return this.hub.leave(this);
  }

  override async serverCount(): Promise<number> {
    if (this.isCountingAcks) {
      this.isCountingAcks = false;
      return 1;
    }
    return (await this.hub.peers(this.group)).length + 1;
  }

  receive(message: ClusterMessage): void {
    // A second call of `io.adapter()` replaces an adapter without closing it.
    if (this.nsp.adapter !== this) return void this.close();
    if (message.type !== MessageType.BROADCAST || message.data.requestId !== undefined) {
      return this.onMessage(message);
    }
    // The base class would add an offset, for a recovery that this adapter does not offer.
    const { rooms, except, flags } = message.data.opts;
    const options = { rooms: new Set(rooms), except: new Set(except), flags };
    local.broadcast.call(this, message.data.packet, options);
  }

  override broadcast(packet: unknown, options: BroadcastOptions): Promise<void> {
    const opts = plain(options);
    if (!options.flags?.local) {
      // First, so that what cannot be encoded throws to the caller and reaches nobody.
      this.hub.publishOrThrow(this.group, this.newMessage(MessageType.BROADCAST, { packet, opts }));
    }
    // Socket.IO would encode the packet even for nobody.
    if (opts.rooms.length === 0 || opts.rooms.some((room) => this.rooms.has(room))) {
      local.broadcast.call(this, packet, options);
    }
    return DONE;
  }

  override broadcastWithAck(
    packet: unknown,
    options: BroadcastOptions,
    onClientCount: (count: number) => void,
    onAck: (response: unknown) => void,
  ): void {
    let clients = 0;
    let remoteAcksDue = 0;
    local.broadcastWithAck.call(this, packet, options, (count) => (clients += count), onAck);

    // Socket.IO calls `serverCount` next, and waits for that many counts of clients. The number of
    // servers can fall meanwhile, so it is told of one, which counts for the whole cluster.
    this.isCountingAcks = true;
    queueMicrotask(() => (this.isCountingAcks = false));
    if (options.flags?.local) return onClientCount(clients);

    this.ask(
      MessageType.BROADCAST,
      { packet, opts: plain(options) },
      {
        timeoutMs: options.flags?.timeout ?? 0,
        onResponse: (response) => {
          if (response.type === MessageType.BROADCAST_CLIENT_COUNT) {
            clients += response.data.clientCount;
            remoteAcksDue += response.data.clientCount;
            return true;
          }
          remoteAcksDue--;
          if (response.type === MessageType.BROADCAST_ACK) onAck(response.data.packet);
          return false;
        },
        expectsMore: () => remoteAcksDue > 0,
        // After a failure Socket.IO's own timer tells the caller, with the responses so far.
        onOutcome: (error) => error ?? onClientCount(clients),
      },
    );
  }

  override addSockets(options: BroadcastOptions, rooms: Room[]): Promise<void> {
    if (!options.flags?.local)
      this.notify(MessageType.SOCKETS_JOIN, { opts: plain(options), rooms });
    local.addSockets.call(this, options, rooms);
    return DONE;
  }

  override delSockets(options: BroadcastOptions, rooms: Room[]): Promise<void> {
    if (!options.flags?.local)
      this.notify(MessageType.SOCKETS_LEAVE, { opts: plain(options), rooms });
    local.delSockets.call(this, options, rooms);
    return DONE;
  }

  override disconnectSockets(options: BroadcastOptions, close: boolean): Promise<void> {
    if (!options.flags?.local)
      this.notify(MessageType.DISCONNECT_SOCKETS, { opts: plain(options), close });
    local.disconnectSockets.call(this, options, close);
    return DONE;
  }

  override async fetchSockets(options: BroadcastOptions): Promise<unknown[]> {
    const here = local.fetchSockets.call(this, options) as Promise<unknown[]>;
    if (options.flags?.local) return here;
    const elsewhere: unknown[] = [];
    const counts = new Map<string, number>();
    await new Promise<void>((resolve, reject) => {
      this.ask(
        MessageType.FETCH_SOCKETS,
        { opts: plain(options) },
        {
          timeoutMs: options.flags?.timeout || this.requestsTimeout,
          onResponse: ({ uid, data }) => {
            const { sockets, total } = data as SocketsPart;
            elsewhere.push(...sockets);
            counts.set(uid, (counts.get(uid) ?? 0) + sockets.length);
            return counts.get(uid) === total;
          },
          onOutcome: (error) => {
            if (error instanceof HeadraceError) resolve(rejectionForCaller(error));
            else if (error) reject(error);
            else resolve();
          },
        },
      );
    });
    return (await here).concat(elsewhere);
  }

  override serverSideEmit(packet: unknown[]): Promise<void> {
    const ack = packet.at(-1);
    if (typeof ack !== "function") {
      this.notify(MessageType.SERVER_SIDE_EMIT, { packet });
      return DONE;
    }
    const responses: unknown[] = [];
    this.ask(
      MessageType.SERVER_SIDE_EMIT,
      { packet: packet.slice(0, -1) },
      {
        timeoutMs: this.requestsTimeout,
        onResponse: ({ data }) => {
          responses.push((data as { packet: unknown }).packet);
          return true;
        },
        onOutcome: (error) => (ack as (...args: unknown[]) => void)(error ?? null, responses),
      },
    );
    return DONE;
  }

  protected override doPublish(message: ClusterMessage): Promise<string> {
    this.hub.publish(this.group, message);
    return Promise.resolve("");
  }

  protected override doPublishResponse(
    requester: string,
    response: ClusterResponse,
  ): Promise<void> {
    if (response.type !== MessageType.FETCH_SOCKETS_RESPONSE) {
      this.hub.answer(requester, response);
      return DONE;
    }
    const { requestId, sockets } = response.data;
    const total = sockets.length;
    for (let start = 0; start === 0 || start < total; start += SOCKETS_PER_RESPONSE) {
      const part = sockets.slice(start, start + SOCKETS_PER_RESPONSE);
      const data: SocketsPart = { requestId, sockets: part, total };
      this.hub.answer(requester, { ...response, data });
    }
    return DONE;
  }

  private newMessage(type: MessageType, data: object): ServerMessage {
    return { uid: this.uid, nsp: this.nsp.name, type, data } as ServerMessage;
  }

  private notify(type: MessageType, data: object): void {
    this.hub.publish(this.group, this.newMessage(type, data));
  }

  private ask(type: MessageType, data: object, question: Omit<Question, "newMessage">): void {
    const newMessage = (requestId: string): ServerMessage =>
      this.newMessage(type, { ...data, requestId });
    new ServerQuery(this.hub, this.group, { ...question, newMessage });
  }
}

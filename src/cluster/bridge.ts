import type { NatsConnection } from "@nats-io/transport-node";
import type { Extension, ExtensionHost } from "../api/extension";
import type { RuleInForce } from "../api/extension";
import { SessionClient } from "../client/client";
import type { BrokerStats } from "../api/stats";
import type { Client, Message } from "../api/client";
import { HeadraceError, messageOf } from "../api/errors";
import { clockMs } from "../util/clock";
import { clearInterval, clearTimeout, setInterval, setTimeout } from "../util/timers";
import type { EncodedBody } from "../wire/encoded-body";
import { OpKind } from "../wire/schema";
import { HoldingKind } from "./ops/peer-ops";
import { PendingOp } from "./ops/pending-op";
import { NatsPublisher } from "./nats/publisher";
import { brokerUnreachable, RemoteOps } from "./routing/remote-ops";
import { LocalBroker, type LocalBrokerListener } from "./local/local-broker";
import { closeNats, connectToNats, loadNats, natsUnreachable } from "./nats/connection";
import type { ResolvedClusterOptions } from "./options";
import {
  type Barrier,
  type ForwardedFrom,
  type Interest,
  InterestKind,
  keptForPeerOf,
  UNKNOWN_PEER,
} from "./ops/bridge-ops";
import * as ops from "./ops/forwarded-ops";
import { type Parcel, unpinFrame } from "./ops/parcel";
import { Owners } from "./routing/owners";
import { NO_COUNTS } from "./jetstream/context";
import { Queues } from "./jetstream/queues";
import { Peers } from "./peers/peers";
import { Subjects } from "./nats/subjects";
import { ScatterGather } from "./routing/scatter-gather";

const TICK_MS = 100;
const CLOSE_MS = 2000;
/** A broker that has stalled holds up the others' new subscriptions and members for this long. */
const BARRIER_MS = 1000;
const MOVES_AT_ONCE = 256;

interface BridgeSettings {
  options: ResolvedClusterOptions;
  connection: NatsConnection;
  /** An embedded client that keeps bodies encoded. */
  client: Client;
  ruleFor(channel: string): RuleInForce;
  warn: ExtensionHost["warn"];
}

const HOLDING_KINDS = {
  [InterestKind.Group]: HoldingKind.Group,
  [InterestKind.Service]: HoldingKind.Service,
  [InterestKind.Client]: HoldingKind.Client,
};

/** Waits for the work, but no longer than this. */
async function within(ms: number, work: Promise<unknown>): Promise<void> {
  let timer: NodeJS.Timeout | undefined;
  await Promise.race([work, new Promise((resolve) => (timer = setTimeout(resolve, ms)))]);
  clearTimeout(timer);
}

/** Joins one broker to the others: sends each op that the broker forwards to where it belongs. */
export class Bridge implements Extension, LocalBrokerListener {
  private readonly subjects: Subjects;
  private readonly publisher: NatsPublisher;
  private readonly localBroker: LocalBroker;
  private readonly peers: Peers;
  private readonly remoteOps: RemoteOps;
  private readonly owners: Owners;
  private readonly scatterGather: ScatterGather;
  private queues: Queues | undefined;
  /** Each local client's open sends by ticket, and open calls by id, for what follows them up. */
  private readonly pendingOps = new Map<number, Map<string, PendingOp>>();
  private readonly moving = new Set<string>();
  private ticker: NodeJS.Timeout | undefined;
  /** NATS reports a lack of permission apart from what needed it. */
  private denial: HeadraceError | undefined;
  private disconnects = 0;
  /** From a break until the other brokers have heard of the new connection. */
  private isAway = false;
  private interestsKnown: Promise<unknown> | undefined;
  private closing = false;

  private readonly warn = (text: string): void => this.settings.warn("cluster.error", text);

  private constructor(private readonly settings: BridgeSettings) {
    this.subjects = new Subjects(settings.options.name);
    this.publisher = new NatsPublisher(settings.connection, this.warn);
    this.localBroker = new LocalBroker(SessionClient.sessionOf(settings.client));
    this.peers = new Peers(this.publisher, this.subjects, this.localBroker, this.warn);
    this.remoteOps = new RemoteOps((pending) => this.serve(pending));
    this.owners = new Owners(this.peers, this.remoteOps, this.localBroker);
    this.scatterGather = new ScatterGather(this.localBroker, this.remoteOps, this.peers);
    this.peers.listener = this.remoteOps;
  }

  static async start(settings: Omit<BridgeSettings, "connection">): Promise<Bridge> {
    const connection = await connectToNats(settings.options);
    const bridge = new Bridge({ ...settings, connection });
    try {
      await bridge.join();
    } catch (error) {
      bridge.peers.leave();
      await closeNats(connection);
      throw bridge.denial ?? error;
    }
    return bridge;
  }

  private async join(): Promise<void> {
    const { publisher, subjects, localBroker, settings } = this;
    void this.watchConnection();
    settings.client.on("warning", ({ message }) => this.warn(message));
    if (settings.options.channels.length > 0) {
      this.queues = await Queues.open({
        channels: settings.options.channels,
        replicas: settings.options.replicas,
        ruleFor: (channel) => settings.ruleFor(channel),
        publisher,
        subjects,
        localBroker,
        warn: this.warn,
      });
    }
    await this.peers.join();
    if (this.denial) throw this.denial;
    await localBroker.attach(this);
    this.ticker = setInterval(() => {
      this.peers.tick(TICK_MS);
      this.queues?.tick(TICK_MS);
    }, TICK_MS);
    await this.whenInterestsKnown();
  }

  stats(): Partial<BrokerStats> {
    const { disconnects, peers, queues, isAway } = this;
    const brokers = peers.all.filter(({ isSilent }) => !isSilent).length;
    const state = { connected: !isAway, brokers, disconnects };
    return { cluster: { ...state, ...(queues?.counters ?? NO_COUNTS) } };
  }

  problem(): string | undefined {
    if (this.isAway) return "NATS is away, so nothing crosses to other brokers.";
    return this.peers.problem ?? this.queues?.problem();
  }

  async close(): Promise<void> {
    const endsAt = clockMs() + CLOSE_MS;
    const inTime = (work: Promise<unknown>): Promise<void> =>
      within(Math.max(0, endsAt - clockMs()), work);
    // The round trip brings in all that the broker has forwarded so far.
    await inTime(this.settings.client.stats().catch(() => {}));
    this.closing = true;
    clearInterval(this.ticker);
    await inTime(Promise.all([this.queues?.close(), this.peers.settled()]));
    this.peers.leave();
    await inTime(this.publisher.flush());
    this.publisher.connected = false;
    await closeNats(this.settings.connection);
  }

  forwarded(op: Parcel, from: ForwardedFrom): void {
    switch (op.kind) {
      case OpKind.CancelSend:
        return this.pendingOps
          .get(from.clientSerial)
          ?.get(`send ${ops.cancelledTicketOf(op)}`)
          ?.onFollowUp?.(op);
      case OpKind.Pull:
      case OpKind.CancelCall:
        return this.pendingOps.get(from.clientSerial)?.get(`call ${op.id}`)?.onFollowUp?.(op);
      case OpKind.Credit:
      case OpKind.Settle:
      case OpKind.Renew:
      case OpKind.Unsubscribe:
        return this.queues?.followUp(from.clientSerial, op);
      default:
        if (from.clientSerial === 0) return this.route(this.keptOp(op, from), 0);
        return this.route(this.track(op, from), from.clientSerial);
    }
  }

  groupCopies(copies: Parcel): void {
    this.peers.sendGroupCopies(copies);
  }

  interest({ kind, name, present, clientSerial, died }: Interest): void {
    if (this.closing) return;
    if (kind === InterestKind.Channel) this.moveToCluster(name);
    else this.peers.own.change({ kind: HOLDING_KINDS[kind], name }, present);
    if (present)
      void this.whenInterestsKnown().then(() => this.localBroker.release({ interests: 1 }));
    if (present || kind !== InterestKind.Client) return;
    this.clientDisconnected(clientSerial, died);
    this.peers.forwardKept(name);
  }

  barrier({ clientSerial, ticket }: Barrier): void {
    const answer = ops.addressed(ops.result(), 0, ticket);
    void this.whenInterestsKnown().then(() => this.localBroker.sendToClient(clientSerial, answer));
  }

  /** One wait serves all that a batch from the broker has brought. */
  private whenInterestsKnown(): Promise<unknown> {
    return (this.interestsKnown ??= Promise.resolve().then(() => {
      this.interestsKnown = undefined;
      return within(BARRIER_MS, this.peers.settled());
    }));
  }

  private route(pending: PendingOp, clientSerial: number): void {
    const { kind, name } = pending.op;
    const member = ops.memberOf(pending.op);
    const { queues } = this;
    if (this.closing)
      return pending.refuse(new HeadraceError("UNREACHABLE", "The broker is closing."));
    if (kind === OpKind.Subscribe) return queues?.subscribe(clientSerial, pending);
    if (kind === OpKind.Send && queues?.holds(name)) return queues.send(pending);
    if (!this.publisher.connected) return pending.refuse(natsUnreachable());

    if (kind === OpKind.GroupAdd && queues?.holds(member)) {
      void this.scatterGather.addOnce(pending);
    } else if (
      kind === OpKind.GroupMembers ||
      (kind === OpKind.GroupDiscard && queues?.holds(member))
    ) {
      void this.scatterGather.run(pending);
    } else if (kind === OpKind.PurgeAll || (kind === OpKind.Purge && queues?.holds(name))) {
      queues?.purged(name);
      void this.scatterGather.run(pending, queues?.purge(name));
    } else if (kind === OpKind.Request) {
      this.owners.toResponder(pending);
    } else {
      this.owners.toClient(pending);
    }
  }

  /** Applies an op for another broker. */
  private serve(pending: PendingOp): void {
    const { kind, name } = pending.op;
    // Only a question to every broker comes to one that is still joining.
    if (!this.localBroker.isAttached) return pending.refuse(brokerUnreachable());
    if (kind === OpKind.Purge || kind === OpKind.PurgeAll) this.queues?.purged(name);
    this.owners.applyHere(pending);
  }

  /** An op that was confirmed long ago, and kept for a client that has now turned up elsewhere. */
  private keptOp(op: Parcel, from: ForwardedFrom): PendingOp {
    unpinFrame(op);
    const pending = new PendingOp(op, (answer) => {
      if (answer.kind !== OpKind.Refused) return;
      this.localBroker.release({ uncrossed: ops.refusedCountOf(answer) });
      this.warn(
        `What was kept for a client did not reach its broker. ${ops.errorOf(answer).message}`,
      );
    });
    // The broker has copied the group's sends to the peer meanwhile, which now speaks for itself.
    if (op.kind === OpKind.GroupAdd)
      pending.onEnd = () => this.localBroker.remoteGroup(op.name, keptForPeerOf(from), false);
    return pending;
  }

  private disconnected(): void {
    // Meanwhile any group may gain members elsewhere, so every group send must be counted.
    if (!this.isAway) this.localBroker.remoteGroup("*", UNKNOWN_PEER, true);
    this.isAway = true;
    this.peers.disconnected();
  }

  private async reconnected(): Promise<void> {
    this.peers.reconnected();
    if (!(await this.publisher.flush()) || !this.isAway || !this.publisher.connected) return;
    this.isAway = false;
    this.localBroker.remoteGroup("*", UNKNOWN_PEER, false);
  }

  private track(op: Parcel, from: ForwardedFrom): PendingOp {
    unpinFrame(op);
    const pending = this.localBroker.pendingOpOf(op, from);
    const key = op.kind === OpKind.Request ? `call ${op.id}` : `send ${from.ticket}`;
    const own = this.pendingOps.get(from.clientSerial) ?? new Map<string, PendingOp>();
    this.pendingOps.set(from.clientSerial, own.set(key, pending));
    pending.onEnd = () => own.delete(key);
    return pending;
  }

  private clientDisconnected(clientSerial: number, died: boolean): void {
    this.queues?.clientDisconnected(clientSerial, died);
    for (const pending of this.pendingOps.get(clientSerial)?.values() ?? []) {
      pending.onFollowUp?.(ops.cancellationOf(pending.op));
    }
    this.pendingOps.delete(clientSerial);
  }

  /** Group messages and dead letters land in a local channel of the same name, and go on from there. */
  private moveToCluster(channel: string): void {
    if (this.moving.has(channel)) return;
    this.moving.add(channel);
    const move = ({ body, ttlMs, failure }: Message<EncodedBody>): Promise<void> | undefined =>
      this.queues?.moveIn(channel, body, Math.max(1, Math.ceil(ttlMs)), failure);
    this.settings.client
      .subscribe(channel, move, { ack: true, concurrency: MOVES_AT_ONCE })
      .catch((error: Error) => this.warn(error.message));
  }

  private async watchConnection(): Promise<void> {
    const { publisher, settings } = this;
    for await (const status of settings.connection.status()) {
      if (status.type === "disconnect" && publisher.connected && !this.closing) {
        publisher.connected = false;
        this.disconnects++;
        this.disconnected();
        const text = `NATS at ${status.server} is away. Local traffic goes on, and nothing crosses.`;
        settings.warn("cluster.away", text);
      } else if (status.type === "reconnect" && !publisher.connected && !this.closing) {
        publisher.connected = true;
        this.queues?.reconnected();
        void this.reconnected();
      } else if (status.type === "error") {
        const text = `NATS reported: ${messageOf(status.error)}`;
        if (this.ticker || !(status.error instanceof loadNats().PermissionViolationError)) {
          this.warn(text);
        } else {
          this.denial ??= new HeadraceError(
            "UNAUTHORIZED",
            `${text}. Allow it for this NATS user.`,
          );
        }
      }
    }
  }
}

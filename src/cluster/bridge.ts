import type { NatsConnection } from "@nats-io/transport-node";
import type { Extension, ExtensionHost } from "../api/extension";
import type { CompleteRule } from "../api/extension";
import { SessionClient } from "../client/client";
import type { BrokerStats } from "../api/stats";
import type { Client, Message } from "../api/client";
import { HeadraceError, messageOf } from "../api/errors";
import { quote } from "../util/names";
import { clearInterval, setInterval, sleep } from "../util/timers";
import type { EncodedBody } from "../wire/encoded-body";
import { OpKind } from "../wire/schema";
import { DepartedClients } from "./routing/departed-clients";
import type { PendingOp } from "./ops/pending-op";
import { type Arrival, NatsPublisher } from "./nats/publisher";
import { RemoteOps } from "./routing/remote-ops";
import { Groups } from "./routing/groups";
import { LocalBroker, type LocalBrokerListener } from "./local/local-broker";
import { Subscriptions } from "./nats/subscriptions";
import { closeNats, connectToNats, loadNats, natsUnreachable } from "./nats/connection";
import type { ResolvedClusterOptions } from "./options";
import {
  type Barrier,
  type Buffered,
  type ForwardedFrom,
  type Interest,
  InterestKind,
} from "./ops/bridge-ops";
import * as ops from "./ops/forwarded-ops";
import { type Parcel, unpinFrame } from "./ops/parcel";
import { Prober } from "./routing/prober";
import { NO_COUNTS } from "./jetstream/context";
import { Queues } from "./jetstream/queues";
import { Roster } from "./nats/roster";
import { Subjects } from "./nats/subjects";
import { ScatterGather } from "./routing/scatter-gather";

const TICK_MS = 100;
const CLOSE_MS = 2000;
const MOVES_AT_ONCE = 256;

interface BridgeSettings {
  options: ResolvedClusterOptions;
  connection: NatsConnection;
  /** An embedded client that keeps bodies encoded. */
  client: Client;
  ruleFor(channel: string): CompleteRule;
  warn: ExtensionHost["warn"];
}

function ownerOf(channel: string): string {
  const bang = channel.indexOf("!");
  return channel.slice(bang - 24, bang);
}

/** Joins one broker to the others: sends each op that the broker forwards to where it belongs. */
export class Bridge implements Extension, LocalBrokerListener {
  private readonly subjects: Subjects;
  private readonly publisher: NatsPublisher;
  private readonly localBroker: LocalBroker;
  private readonly subscriptions: Subscriptions;
  private readonly groups: Groups;
  private readonly prober: Prober;
  private readonly remoteOps: RemoteOps;
  private readonly departedClients: DepartedClients;
  private readonly roster: Roster;
  private readonly scatterGather: ScatterGather;
  private queues: Queues | undefined;
  /** Each local client's open sends by ticket, and open calls by id, for what follows them up. */
  private readonly pendingOps = new Map<number, Map<string, PendingOp>>();
  private readonly moving = new Set<string>();
  private ticker: NodeJS.Timeout | undefined;
  /** NATS reports a lack of permission apart from what needed it. */
  private denial: HeadraceError | undefined;
  private disconnects = 0;
  private closing = false;

  private readonly warn = (text: string): void => this.settings.warn("cluster.error", text);

  private constructor(private readonly settings: BridgeSettings) {
    this.subjects = new Subjects(settings.options.name);
    this.publisher = new NatsPublisher(settings.connection, this.warn);
    this.localBroker = new LocalBroker(SessionClient.sessionOf(settings.client));
    this.subscriptions = new Subscriptions(this.publisher);
    this.groups = new Groups(this.publisher, this.subjects, this.localBroker);
    this.prober = new Prober(this.publisher, this.subjects, this.localBroker);
    this.remoteOps = new RemoteOps(this.publisher, this.subjects, this.localBroker);
    this.departedClients = new DepartedClients(this.publisher, this.subjects, this.remoteOps.serve);
    this.roster = new Roster(this.publisher, this.subjects);
    this.scatterGather = new ScatterGather(
      this.localBroker,
      this.remoteOps,
      this.roster,
      this.subjects,
    );
  }

  static async start(settings: Omit<BridgeSettings, "connection">): Promise<Bridge> {
    const connection = await connectToNats(settings.options);
    const bridge = new Bridge({ ...settings, connection });
    try {
      await bridge.join();
    } catch (error) {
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
    publisher.subscribe(subjects.broker(publisher.id), (arrival) => this.serveQuery(arrival));
    await this.roster.join();
    if (this.denial) throw this.denial;
    await localBroker.attach(this);
    this.ticker = setInterval(() => {
      for (const part of [publisher, this.remoteOps, this.roster, this.queues]) part?.tick(TICK_MS);
      this.prober.tick();
      this.departedClients.tick();
    }, TICK_MS);
  }

  stats(): Partial<BrokerStats> {
    const { disconnects, roster, queues, publisher } = this;
    const state = { connected: publisher.connected, brokers: roster.others.length, disconnects };
    return { cluster: { ...state, ...(queues?.counters ?? NO_COUNTS) } };
  }

  problem(): string | undefined {
    return this.publisher.connected
      ? this.queues?.problem()
      : "NATS is away, so nothing crosses to other brokers.";
  }

  async close(): Promise<void> {
    const timer = new AbortController();
    const deadline = sleep(CLOSE_MS, undefined, timer).catch(() => {});
    this.prober.stop();
    // The round trip brings in all that the broker has forwarded so far.
    await Promise.race([this.settings.client.stats().catch(() => {}), deadline]);
    this.closing = true;
    clearInterval(this.ticker);
    this.roster.sayGoodbye();
    await Promise.race([this.queues?.close(), deadline]);
    await Promise.race([this.publisher.flush(), deadline]);
    timer.abort();
    this.publisher.connected = false;
    this.remoteOps.abandonAll();
    await closeNats(this.settings.connection);
  }

  forwarded(op: Parcel, from: ForwardedFrom): void {
    switch (op.kind) {
      case OpKind.GroupSend:
        this.prober.published(op.name, op.bodies.length);
        return this.groups.send(op, from);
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
        return this.route(this.track(op, from), from.clientSerial);
    }
  }

  interest({ kind, name, present, clientSerial, died }: Interest): void {
    const { subjects, subscriptions } = this;
    if (this.closing) return;
    if (kind === InterestKind.Group) {
      subscriptions.change(subjects.group(name), present, this.groups.receive);
    } else if (kind === InterestKind.Service) {
      subscriptions.change(subjects.service(name), present, this.remoteOps.serve, "responders");
    } else if (kind === InterestKind.Client) {
      // In this order, one of the two subjects always has a subscriber.
      if (!present) this.departedClients.add(name);
      subscriptions.change(subjects.client(name), present, this.remoteOps.serve);
      if (present) this.departedClients.forget(name);
      else this.clientDisconnected(clientSerial, died);
    } else {
      this.moveToCluster(name);
    }
    if (present) void this.publisher.flush().then(() => this.localBroker.release({ interests: 1 }));
  }

  buffered({ group, serial }: Buffered): void {
    this.prober.buffered(group, serial);
  }

  barrier({ clientSerial, ticket }: Barrier): void {
    const answer = ops.addressed(ops.result(), 0, ticket);
    void this.publisher.flush().then(() => this.localBroker.sendToClient(clientSerial, answer));
  }

  private route(pending: PendingOp, clientSerial: number): void {
    const { kind, name } = pending.op;
    const member = ops.memberOf(pending.op);
    const { queues, subjects } = this;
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
      const reason = `Nobody in the cluster responds to ${quote(name)}. Call respond() for it first.`;
      const onNoReceiver = (): void => pending.refuse(new HeadraceError("NO_RESPONDER", reason));
      this.remoteOps.ask(subjects.service(name), pending, onNoReceiver);
    } else {
      // As on one broker, a channel whose client is not linked keeps what it gets until that expires.
      const owner = ownerOf(member || name);
      this.remoteOps.ask(subjects.client(owner), pending, () =>
        this.remoteOps.ask(subjects.departedClient(owner), pending, () =>
          this.localBroker.apply(pending),
        ),
      );
    }
  }

  private serveQuery(arrival: Arrival): void {
    const op = arrival.parcel;
    if (op?.kind === OpKind.Purge || op?.kind === OpKind.PurgeAll) this.queues?.purged(op.name);
    this.remoteOps.serve(arrival);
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
        this.remoteOps.abandonAll();
        const text = `NATS at ${status.server} is away. Local traffic goes on, and nothing crosses.`;
        settings.warn("cluster.away", text);
      } else if (status.type === "reconnect" && !publisher.connected && !this.closing) {
        publisher.connected = true;
        this.queues?.reconnected();
        void this.roster.join();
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

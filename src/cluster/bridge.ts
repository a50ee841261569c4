import { setTimeout as sleep } from "node:timers/promises";
import type { NatsConnection } from "@nats-io/transport-node";
import type { Extension, ExtensionHost } from "../api/extension";
import type { ChannelRule } from "../api/broker";
import { SessionClient } from "../client/client";
import type { BrokerStats } from "../api/stats";
import type { Client, Message } from "../api/client";
import { HeadraceError, messageOf } from "../api/errors";
import { quote } from "../util/names";
import type { EncodedBody } from "../wire/encoded-body";
import type { IncomingOp } from "../wire/read-batch";
import { InterestKind, OpKind } from "../wire/schema";
import { Absentees } from "./routing/departed-clients";
import type { Asker } from "./pending-op";
import { type Arrival, Courier } from "./nats/publisher";
import { Exchanges } from "./routing/remote-ops";
import { Groups } from "./routing/groups";
import { Home, type HomeListener, type Origin } from "./local-broker";
import { Interests } from "./nats/subscriptions";
import { closeNats, connectToNats, cutSocket, loadNats, natsAway } from "./nats/connection";
import type { ResolvedClusterOptions } from "./options";
import { type Parcel, parcel, result } from "./parcel";
import { Prober } from "./routing/prober";
import { NO_COUNTS, Queues } from "./jetstream/queues";
import { Roster } from "./nats/roster";
import { Subjects } from "./nats/subjects";
import { Survey } from "./routing/scatter-gather";

const TICK_MS = 100;
const CLOSE_MS = 2000;
const MOVES_AT_ONCE = 256;

export interface BridgeSettings {
  options: ResolvedClusterOptions;
  connection: NatsConnection;
  /** An embedded observer that keeps bodies encoded. */
  client: Client;
  ruleFor(channel: string): Required<ChannelRule>;
  warn: ExtensionHost["warn"];
}

function ownerOf(channel: string): string {
  const bang = channel.indexOf("!");
  return channel.slice(bang - 24, bang);
}

/** Joins one broker to the others: sends each op that the broker hands over to where it belongs. */
export class Bridge implements Extension, HomeListener {
  private readonly subjects: Subjects;
  private readonly courier: Courier;
  private readonly home: Home;
  private readonly interests: Interests;
  private readonly groups: Groups;
  private readonly prober: Prober;
  private readonly exchanges: Exchanges;
  private readonly absentees: Absentees;
  private readonly roster: Roster;
  private readonly survey: Survey;
  private queues: Queues | undefined;
  /** Each local client's open sends by ticket, and open calls by id, for what follows them up. */
  private readonly askers = new Map<number, Map<string, Asker>>();
  private readonly moving = new Set<string>();
  private ticker: NodeJS.Timeout | undefined;
  /** NATS reports a lack of permission apart from what needed it. */
  private denial: HeadraceError | undefined;
  private disconnects = 0;
  private closing = false;

  private readonly warn = (text: string): void => this.settings.warn("cluster.error", text);

  private constructor(private readonly settings: BridgeSettings) {
    this.subjects = new Subjects(settings.options.name);
    this.courier = new Courier(settings.connection, this.warn);
    this.home = new Home(SessionClient.sessionOf(settings.client));
    this.interests = new Interests(this.courier);
    this.groups = new Groups(this.courier, this.subjects, this.home);
    this.prober = new Prober(this.courier, this.subjects, this.home);
    this.exchanges = new Exchanges(this.courier, this.subjects, this.home);
    this.absentees = new Absentees(this.courier, this.subjects, this.exchanges.serve);
    this.roster = new Roster(this.courier, this.subjects);
    this.survey = new Survey(this.home, this.exchanges, this.roster, this.subjects);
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
    const { courier, subjects, home, settings } = this;
    void this.watchConnection();
    settings.client.on("warning", ({ message }) => this.warn(message));
    if (settings.options.channels.length > 0) {
      this.queues = await Queues.open({ ...settings, courier, subjects, home, warn: this.warn });
    }
    courier.subscribe(subjects.broker(courier.id), (arrival) => this.serveSurvey(arrival));
    await this.roster.join();
    if (this.denial) throw this.denial;
    await home.attach(this);
    this.ticker = setInterval(() => {
      for (const part of [courier, this.exchanges, this.roster, this.queues]) part?.tick(TICK_MS);
      this.prober.tick();
      this.absentees.tick();
    }, TICK_MS);
  }

  stats(): Partial<BrokerStats> {
    const { disconnects, roster, queues, courier } = this;
    const state = { connected: courier.connected, brokers: roster.others.length, disconnects };
    return { cluster: { ...state, ...(queues?.counters ?? NO_COUNTS) } };
  }

  problem(): string | undefined {
    return this.courier.connected
      ? undefined
      : "NATS is away, so nothing crosses to other brokers.";
  }

  async close(): Promise<void> {
    const patience = new AbortController();
    const deadline = sleep(CLOSE_MS, undefined, patience).catch(() => {});
    this.prober.stop();
    // The round trip brings in all that the broker has handed over so far.
    await Promise.race([this.settings.client.stats().catch(() => {}), deadline]);
    this.closing = true;
    clearInterval(this.ticker);
    this.roster.leave();
    await Promise.race([this.queues?.close(), deadline]);
    await Promise.race([this.courier.flush(), deadline]);
    patience.abort();
    this.courier.connected = false;
    this.exchanges.abandonAll();
    await closeNats(this.settings.connection);
  }

  handedOver(op: Parcel, origin: Origin): void {
    switch (op.kind) {
      case OpKind.GroupSend:
        this.prober.published(op.name, op.bodies.length);
        return this.groups.send(op, origin);
      case OpKind.CancelSend:
        return this.askers.get(origin.peer)?.get(`send ${op.number}`)?.onFollowUp?.(op);
      case OpKind.Pull:
      case OpKind.CancelCall:
        return this.askers.get(origin.peer)?.get(`call ${op.id}`)?.onFollowUp?.(op);
      case OpKind.Credit:
      case OpKind.Settle:
      case OpKind.Renew:
      case OpKind.Unsubscribe:
        return this.queues?.followUp(origin.peer, op);
      default:
        return this.route(this.track(op, origin), origin.peer);
    }
  }

  interest({ mode, name, id, amount }: IncomingOp): void {
    const { subjects, interests } = this;
    const kind: InterestKind = mode;
    const present = amount === 1;
    if (this.closing) return;
    if (kind === InterestKind.Group) {
      interests.change(subjects.group(name), present, this.groups.receive);
    } else if (kind === InterestKind.Service) {
      interests.change(subjects.service(name), present, this.exchanges.serve, "responders");
    } else if (kind === InterestKind.Client) {
      // In this order, one of the two subjects is always heard.
      if (!present) this.absentees.add(name);
      interests.change(subjects.client(name), present, this.exchanges.serve);
      if (present) this.absentees.forget(name);
      else this.peerLeft(id);
    } else {
      this.moveToCluster(name);
    }
    if (present) void this.courier.flush().then(() => this.home.release({ interests: 1 }));
  }

  kept(group: string, serial: number): void {
    this.prober.kept(group, serial);
  }

  barrier(origin: Pick<Origin, "peer" | "ticket">): void {
    const asker = this.home.askerOf(parcel(OpKind.Barrier), origin);
    void this.courier.flush().then(() => asker.answer(result()));
  }

  private route(asker: Asker, peer: number): void {
    const { kind, name, other } = asker.op;
    const { queues, subjects } = this;
    if (this.closing)
      return asker.refuse(new HeadraceError("UNREACHABLE", "The broker is closing."));
    if (kind === OpKind.Subscribe) return queues?.subscribe(peer, asker);
    if (kind === OpKind.Send && queues?.holds(name)) return queues.send(asker);
    if (!this.courier.connected) return asker.refuse(natsAway());

    if (kind === OpKind.GroupAdd && queues?.holds(other)) {
      void this.survey.addOnce(asker);
    } else if (
      kind === OpKind.GroupMembers ||
      (kind === OpKind.GroupDiscard && queues?.holds(other))
    ) {
      void this.survey.run(asker);
    } else if (kind === OpKind.PurgeAll || (kind === OpKind.Purge && queues?.holds(name))) {
      queues?.purged(name);
      void this.survey.run(asker, queues?.purge(name));
    } else if (kind === OpKind.Request) {
      const reason = `Nobody in the cluster responds to ${quote(name)}. Call respond() for it first.`;
      const nobody = (): void => asker.refuse(new HeadraceError("NO_RESPONDER", reason));
      this.exchanges.ask(subjects.service(name), asker, nobody);
    } else {
      // As on one broker, a channel whose client is not linked keeps what it gets until that expires.
      const owner = ownerOf(other || name);
      this.exchanges.ask(subjects.client(owner), asker, () =>
        this.exchanges.ask(subjects.absent(owner), asker, () => this.home.apply(asker)),
      );
    }
  }

  private serveSurvey(arrival: Arrival): void {
    const op = arrival.parcel;
    if (op?.kind === OpKind.Purge || op?.kind === OpKind.PurgeAll) this.queues?.purged(op.name);
    this.exchanges.serve(arrival);
  }

  private track(op: Parcel, origin: Origin): Asker {
    const asker = this.home.askerOf(op, origin);
    const key = op.kind === OpKind.Request ? `call ${op.id}` : `send ${origin.ticket}`;
    const own = this.askers.get(origin.peer) ?? new Map<string, Asker>();
    this.askers.set(origin.peer, own.set(key, asker));
    asker.onEnd = () => own.delete(key);
    return asker;
  }

  private peerLeft(peer: number): void {
    this.queues?.peerLeft(peer);
    for (const asker of this.askers.get(peer)?.values() ?? []) {
      const isCall = asker.op.kind === OpKind.Request;
      asker.onFollowUp?.(parcel(isCall ? OpKind.CancelCall : OpKind.CancelSend));
    }
    this.askers.delete(peer);
  }

  /** Group messages and dead letters land in a local channel of the same name, and go on from there. */
  private moveToCluster(channel: string): void {
    if (this.moving.has(channel)) return;
    this.moving.add(channel);
    const move = ({ body, ttlMs }: Message<EncodedBody>): Promise<void> | undefined =>
      this.queues?.moveIn(channel, body, Math.max(1, Math.ceil(ttlMs)));
    this.settings.client
      .subscribe(channel, move, { ack: true, concurrency: MOVES_AT_ONCE })
      .catch((error: Error) => this.warn(error.message));
  }

  private async watchConnection(): Promise<void> {
    const { courier, settings } = this;
    for await (const status of settings.connection.status()) {
      if (status.type === "disconnect" && courier.connected && !this.closing) {
        courier.connected = false;
        this.disconnects++;
        this.exchanges.abandonAll();
        const text = `NATS at ${status.server} is away. Local traffic goes on, and nothing crosses.`;
        settings.warn("cluster.away", text);
      } else if (status.type === "staleConnection") {
        cutSocket(settings.connection);
      } else if (status.type === "reconnect" && !this.closing) {
        courier.connected = true;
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

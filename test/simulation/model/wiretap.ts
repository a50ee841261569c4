// Writes into the ledger what the frames show.
import { readDeliver, subscriptionIdOf } from "#internal/wire/ops";
import { IncomingBatch, type IncomingOp } from "#internal/wire/read-batch";
import { AckMode, OpKind, Outcome } from "#internal/wire/schema";
import type { Tap } from "../world/network";
import type { Machine } from "../world/scheduler";
import { recordDeal } from "./deals";
import type { Entry } from "./ledger";
import type { Program } from "./program";
import type { World } from "./world";

const SUBSCRIBE_KINDS = [OpKind.Subscribe, OpKind.SubscribeGroup, OpKind.Respond];

interface Subscription {
  source: string;
  ack: boolean;
  /** An acknowledgement may then come too late to count. */
  mayTimeOut: boolean;
  hasEnded?: boolean;
  /** By the number of the delivery. */
  unsettled: Map<number, Entry>;
}

interface Link {
  /** A batch that is sent again after a break does nothing anew. */
  lastRead: number;
  lastWritten: number;
  subscriptions: Map<number, Subscription>;
  /** Acknowledgements, each with the batch that carried it, until the broker confirms that. */
  finishing: { sequence: number; entry: Entry }[];
}

const keyOf = ({ name, links }: Program, op: IncomingOp) =>
  `${name} ${links} ${subscriptionIdOf(op)}`;

export class Wiretap implements Tap {
  private readonly links = new Map<number, Link>();
  private readonly linksByConnection = new Map<number, Link>();
  /** By subscription. An unsubscribe that reaches the broker on the same link gives them back. */
  private readonly fetched = new Map<string, Entry[]>();

  constructor(private readonly world: World) {}

  brokerRead(connection: number, machine: Machine, frame: Buffer) {
    const { ledger, pastStoppedMs: stoppedMs } = this.world;
    const { ops, sequence } = new IncomingBatch(Buffer.from(frame));
    for (const op of ops) {
      if (op.kind !== OpKind.Unsubscribe) continue;
      const key = keyOf(this.programOn(machine), op);
      for (const entry of this.fetched.get(key) ?? []) entry.keeper = undefined;
    }
    const link = this.linksByConnection.get(connection);
    if (!link || sequence <= link.lastRead) return;
    link.lastRead = sequence;
    for (const op of ops) {
      if (SUBSCRIBE_KINDS.includes(op.kind)) noteSubscribe(link, op);
      if (op.kind === OpKind.Settle) noteSettle(link, op, sequence);
      if (op.kind === OpKind.Unsubscribe) this.noteDeparture(link, subscriptionIdOf(op));
    }
    for (const entry of ledger.messagesIn(frame)) {
      const arrivals = entry.arrivals.push({ ...ledger.moment, stoppedMs });
      this.world.check(arrivals === 1 || !!entry.key, `message ${entry.id} was sent twice`);
    }
  }

  brokerWrote(connection: number, frame: Buffer) {
    const { ledger } = this.world;
    const batch = new IncomingBatch(Buffer.from(frame));
    const link = this.linksByConnection.get(connection) ?? this.noteWelcome(connection, batch);
    if (!link) return;
    if (batch.goodbye()) this.brokerLost(connection);
    while (link.finishing[0]?.sequence <= batch.received)
      link.finishing.shift()!.entry.finishedBy = ledger.moment;
    if (batch.sequence <= link.lastWritten) return;
    link.lastWritten = batch.sequence;
    for (const op of batch.ops) {
      if (op.kind === OpKind.Lapsed) this.noteDeparture(link, subscriptionIdOf(op));
      if (op.kind !== OpKind.Deliver) continue;
      const { source, ack, unsettled } = link.subscriptions.get(subscriptionIdOf(op))!;
      const { firstDelivery, attempt } = readDeliver(op);
      for (const [index, entry] of this.entriesOf(batch, op).entries()) {
        unsettled.set(firstDelivery + index, entry);
        recordDeal(entry, { ...ledger.moment, source, attempt, ack });
      }
    }
  }

  brokerLost(connection: number) {
    const link = this.linksByConnection.get(connection);
    for (const id of link?.subscriptions.keys() ?? []) this.noteDeparture(link!, id, true);
  }

  clientRead(machine: Machine, frame: Buffer, arrivedAt: number) {
    const program = this.programOn(machine);
    const batch = new IncomingBatch(Buffer.from(frame));
    for (const op of batch.ops) {
      if (op.kind !== OpKind.Deliver || !program.takesForGood(subscriptionIdOf(op))) continue;
      const fetched = this.fetched.get(keyOf(program, op)) ?? [];
      this.fetched.set(keyOf(program, op), fetched);
      for (const entry of this.entriesOf(batch, op))
        fetched.push(Object.assign(entry, { keeper: program }));
    }
    for (const { id, timedOutAt = -Infinity } of this.world.ledger.repliesIn(frame))
      this.world.check(
        arrivedAt >= timedOutAt,
        `request ${id} timed out, though its reply came in time`,
      );
  }

  private noteDeparture(link: Link, id: number, isBreak = false) {
    const { ledger } = this.world;
    const subscription = link.subscriptions.get(id);
    if (!subscription || subscription.hasEnded) return;
    const { source, ack } = subscription;
    subscription.hasEnded = !isBreak;
    ledger.departures.push({ ...ledger.moment, source, ack, isBreak });
  }

  private noteWelcome(connection: number, batch: IncomingBatch) {
    const id = batch.welcome()?.link();
    if (id === undefined) return undefined;
    const link = this.links.get(id) ?? {
      lastRead: 0,
      lastWritten: 0,
      subscriptions: new Map(),
      finishing: [],
    };
    this.links.set(id, link);
    this.linksByConnection.set(connection, link);
    return link;
  }

  private entriesOf({ bodies }: IncomingBatch, { first, count }: IncomingOp) {
    return Array.from({ length: count }, (_, index) =>
      this.world.ledger.entryOf(bodies.read(first + index, "bigint")),
    );
  }

  private programOn(machine: Machine) {
    return this.world.programs.findLast((program) => program.machine === machine)!;
  }
}

// src/wire/ops.ts has readers only for what a client gets, so these two name the fields themselves.

function noteSubscribe(link: Link, { id, name: source, mode, amount: ackTimeoutMs }: IncomingOp) {
  const ack = mode === AckMode.Explicit;
  link.subscriptions.set(id, { source, ack, mayTimeOut: ackTimeoutMs > 0, unsettled: new Map() });
}

function noteSettle(link: Link, op: IncomingOp, sequence: number) {
  const { id, mode: outcome, number: firstDelivery, amount: count } = op;
  const subscription = link.subscriptions.get(id);
  if (!subscription || subscription.mayTimeOut || outcome === Outcome.Extend) return;
  for (let delivery = firstDelivery; delivery < firstDelivery + count; delivery++) {
    const entry = subscription.unsettled.get(delivery);
    subscription.unsettled.delete(delivery);
    if (entry?.kind === "channel" && outcome === Outcome.Consumed)
      link.finishing.push({ sequence, entry });
  }
}

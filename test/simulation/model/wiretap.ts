// Writes into the ledger what the frames show.
import {
  readDeliver,
  readRevoked,
  readTooLate,
  subscriptionIdOf,
  ticketOf,
} from "#internal/wire/ops";
import { IncomingBatch, type IncomingOp } from "#internal/wire/read-batch";
import { rangesOf, readReport } from "#internal/wire/report";
import { AckMode, LeaveMode, OpKind, Outcome, RevokeReason } from "#internal/wire/schema";
import type { Tap } from "../world/network";
import type { Machine } from "../world/scheduler";
import { checkTimedOutFirst } from "./attempts";
import { recordDeal } from "./deals";
import type { Registration } from "./holder";
import type { Entry } from "./ledger";
import type { PauseChange } from "./pauses";
import type { Program } from "./program";
import { type Claim, recordClaimAnswer } from "./reclaiming";
import { confirmSettlements, recordSettlement, release, type Settlement } from "./settling";
import { BROKERS_LAG_MS } from "./scenario";
import type { World } from "./world";

const SUBSCRIBE_KINDS = [OpKind.Subscribe, OpKind.SubscribeGroup, OpKind.Respond];

interface Link {
  program: Program;
  broker: number;
  /** A batch that is sent again after a break does nothing anew. */
  lastRead: number;
  lastWritten: number;
  opsRead: number;
  /** The broker has applied its first batch, which has the reclaims. */
  isRestored: boolean;
  /** Those that were made on it. */
  registrations: Registration[];
  /** By ticket, until they are answered. */
  claims: Map<number, Claim>;
  pauseChanges: Map<number, PauseChange>;
  /** Until the broker has confirmed them. */
  settlements: Settlement[];
  /** How many of those it has called too late. */
  tooLate: number;
}

const keyOf = ({ name, links }: Program, op: IncomingOp) =>
  `${name} ${links} ${subscriptionIdOf(op)}`;

export class Wiretap implements Tap {
  private readonly links = new Map<number, Link>();
  private readonly linksByConnection = new Map<number, Link>();
  private readonly programsByConnection = new Map<number, Program>();
  /** The latest of each program that a broker has welcomed. */
  private readonly linksByProgram = new Map<Program, Link>();
  /** By subscription. An unsubscribe that reaches the broker on the same link gives them back. */
  private readonly fetched = new Map<string, Entry[]>();
  /** When each frame was made, if it follows all that the broker had to say until then. */
  private readonly madeAt = new WeakMap<Buffer, number>();

  constructor(private readonly world: World) {}

  clientOpened(connection: number, machine: Machine) {
    const program = this.world.programs.findLast((program) => program.machine === machine)!;
    this.programsByConnection.set(connection, program);
  }

  brokerRead(connection: number, frame: Buffer) {
    const { ledger, pastStoppedMs: stoppedMs } = this.world;
    const program = this.programsByConnection.get(connection)!;
    const { ops, sequence } = new IncomingBatch(Buffer.from(frame));
    for (const op of ops) {
      if (op.kind !== OpKind.Unsubscribe) continue;
      for (const entry of this.fetched.get(keyOf(program, op)) ?? []) entry.keeper = undefined;
    }
    const link = this.linksByConnection.get(connection);
    if (!link) return;
    program.holder.review();
    program.holder.heard();
    // A ping that comes first shows that it has nothing to reclaim.
    if (sequence === 0 && link.lastRead === 0) this.noteRestored(link);
    if (sequence <= link.lastRead) return;
    link.lastRead = sequence;
    for (const op of ops) this.noteClientsOp(link, op, link.opsRead++);
    for (const entry of ledger.messagesIn(frame)) {
      const arrivals = entry.arrivals.push({ ...ledger.moment, stoppedMs });
      this.world.check(arrivals === 1 || !!entry.key, `message ${entry.id} was sent twice`);
    }
  }

  brokerWrote(connection: number, frame: Buffer) {
    const batch = new IncomingBatch(Buffer.from(frame));
    const link = this.linksByConnection.get(connection);
    if (!link) return this.noteWelcome(connection, batch);
    if (batch.goodbye()) return this.brokerLost(connection);
    // A batch for a link without a connection is written when it has one again.
    const ageMs = this.world.broker.uptimeMs - batch.clockMs;
    for (const { holder } of this.linksByProgram.keys()) holder.review();
    if (batch.sequence > link.lastWritten) {
      link.lastWritten = batch.sequence;
      for (const op of batch.ops) this.noteBrokersOp(link, batch, op, ageMs);
    }
    // While a long op holds up a batch, some of its ops have been applied and answered.
    if (batch.received >= link.lastRead) {
      confirmSettlements(link.program, link.settlements.splice(0), link.tooLate);
      link.tooLate = 0;
      if (this.world.scenario.hasLanes) link.program.holder.caughtUp();
    }
    if (batch.received > 0) this.noteRestored(link);
    if (link.isRestored) this.madeAt.set(frame, this.world.broker.machine.now - ageMs);
  }

  brokerLost(connection: number) {
    const link = this.linksByConnection.get(connection);
    if (link && link === this.linksByProgram.get(link.program))
      link.program.holder.lostConnection();
    for (const registration of link?.registrations ?? []) this.noteDeparture(registration, true);
  }

  brokerStarted() {
    for (const { holder } of this.linksByProgram.keys()) holder.brokerStarted();
  }

  brokerEnded() {
    for (const { holder } of this.linksByProgram.keys()) holder.brokerEnded();
    this.world.pauses.brokerEnded();
  }

  clientRead(connection: number, frame: Buffer, arrivedAt: number) {
    const program = this.programsByConnection.get(connection)!;
    const batch = new IncomingBatch(Buffer.from(frame));
    program.holder.heardUpTo = Math.max(program.holder.heardUpTo, this.madeAt.get(frame) ?? 0);
    program.lastReadAt = arrivedAt;
    for (const op of batch.ops) {
      if (op.kind !== OpKind.Deliver) continue;
      const { deals } = program.holder.registrations.get(subscriptionIdOf(op))!;
      for (let index = 0; index < op.count; index++)
        deals.get(readDeliver(op).firstDelivery + index)!.readAt ??= program.machine.now;
      if (!program.takesForGood(subscriptionIdOf(op))) continue;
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

  // src/wire/ops.ts has readers only for what a client gets, so this names the fields itself.
  private noteClientsOp(link: Link, op: IncomingOp, ticket: number) {
    const { holder } = link.program;
    const { kind, id, mode, number, amount } = op;
    if (SUBSCRIBE_KINDS.includes(kind)) {
      const registration: Registration = {
        source: op.name,
        ack: mode === AckMode.Explicit,
        isShared: kind === OpKind.Subscribe && !op.name.includes("!"),
        ackTimeoutMs: amount || Infinity,
        deals: new Map(),
      };
      holder.registrations.set(id, registration);
      link.registrations.push(registration);
    } else if (kind === OpKind.Close) {
      for (const deal of holder.held) release(deal, "leaving");
      holder.closed();
    } else if (kind === OpKind.Pause || kind === OpKind.Resume) {
      link.pauseChanges.set(ticket, this.world.pauses.begin(op.name, kind === OpKind.Pause));
    }
    const registration = holder.registrations.get(id);
    if (!registration) return;
    if (kind === OpKind.Settle) {
      for (let delivery = number; delivery < number + amount; delivery++) {
        const deal = registration.deals.get(delivery);
        this.world.reach(
          "a number that was never dealt is given back",
          !deal && mode === Outcome.Unseen,
        );
        const settlement = deal && recordSettlement(deal, mode as Outcome, op.ms);
        if (settlement) link.settlements.push(settlement);
      }
    } else if (kind === OpKind.Unsubscribe || kind === OpKind.Reclaim) {
      registration.isLeaving = true;
      const lingers = kind === OpKind.Reclaim || mode === LeaveMode.Linger;
      for (const deal of registration.deals.values())
        if (deal.number >= number || !lingers) release(deal, "leaving");
      if (kind === OpKind.Reclaim) link.claims.set(ticket, { registration, firstUnseen: number });
      else if (link.registrations.includes(registration)) this.noteDeparture(registration);
    }
  }

  private noteBrokersOp(link: Link, batch: IncomingBatch, op: IncomingOp, ageMs: number) {
    const { program, claims } = link;
    if (op.kind === OpKind.Result && claims.has(ticketOf(op))) {
      const bounds = rangesOf(readReport(batch.bodies.bytes(op.first)));
      return recordClaimAnswer(claims.get(ticketOf(op))!, bounds);
    }
    const isAnswer = op.kind === OpKind.Result || op.kind === OpKind.Refused;
    const change = isAnswer && link.pauseChanges.get(ticketOf(op));
    if (change) return this.world.pauses.end(change, op.kind === OpKind.Result);
    const registration = program.holder.registrations.get(subscriptionIdOf(op))!;
    if (op.kind === OpKind.TooLate) {
      link.tooLate += readTooLate(op).count;
    } else if (op.kind === OpKind.Lapsed) {
      this.noteDeparture(registration);
    } else if (op.kind === OpKind.Purged) {
      this.noteTakenBack(registration);
      for (const deal of registration.deals.values()) release(deal, "removal");
    } else if (op.kind === OpKind.Revoked) {
      const { firstDelivery, count, reason } = readRevoked(op);
      if (!registration.deals.has(firstDelivery)) this.noteTakenBack(registration);
      for (let number = firstDelivery; number < firstDelivery + count; number++) {
        const deal = registration.deals.get(number);
        if (!deal) continue;
        if (reason === RevokeReason.TimedOut) checkTimedOutFirst(deal);
        // A call that waits for the disk may have held up both an `extend` and the outcome.
        if (reason === RevokeReason.TimedOut && deal.release && this.world.scenario.hasDataDir)
          deal.timesOutAt = Math.min(deal.timesOutAt, this.world.broker.machine.clock);
        release(deal, reason === RevokeReason.TimedOut ? "timeout" : "removal");
      }
    } else if (op.kind === OpKind.Deliver) {
      const { source, ack, ackTimeoutMs } = registration;
      const { firstDelivery, attempt } = readDeliver(op);
      const { broker, commits, clock, at } = this.world.ledger.moment;
      for (const [index, entry] of this.entriesOf(batch, op).entries()) {
        recordDeal({
          broker,
          commits,
          clock: clock - ageMs,
          at: at - ageMs,
          entry,
          program,
          registration,
          number: firstDelivery + index,
          source,
          attempt,
          ack,
          timesOutAt: clock - ageMs + ackTimeoutMs + BROKERS_LAG_MS,
        });
      }
    }
  }

  private noteTakenBack({ source }: Registration) {
    const { ledger } = this.world;
    ledger.takenBack.push({ ...ledger.moment, source });
  }

  private noteRestored(link: Link) {
    if (!link.isRestored) link.program.holder.returned();
    link.isRestored = true;
  }

  private noteDeparture(registration: Registration, isBreak = false) {
    const { ledger } = this.world;
    if (registration.hasEnded) return;
    const { source, ack } = registration;
    registration.hasEnded = !isBreak;
    ledger.departures.push({ ...ledger.moment, source, ack, isBreak });
  }

  private noteWelcome(connection: number, batch: IncomingBatch) {
    const id = batch.welcome()?.link();
    if (id === undefined) return;
    const program = this.programsByConnection.get(connection)!;
    const link: Link = this.links.get(id) ?? {
      program,
      broker: this.world.broker.starts,
      lastRead: 0,
      lastWritten: 0,
      opsRead: 0,
      isRestored: false,
      registrations: [],
      claims: new Map(),
      pauseChanges: new Map(),
      settlements: [],
      tooLate: 0,
    };
    const former = this.linksByProgram.get(program);
    if (former !== link && former?.broker === link.broker && former.lastRead > 0)
      program.holder.wasGivenUpOn();
    program.holder.review();
    program.holder.heard();
    this.links.set(id, link);
    this.linksByConnection.set(connection, link);
    this.linksByProgram.set(program, link);
  }

  private entriesOf({ bodies }: IncomingBatch, { first, count }: IncomingOp) {
    return Array.from({ length: count }, (_, index) =>
      this.world.ledger.entryOf(bodies.read(first + index, "bigint")),
    );
  }
}

// What became of each message. A body begins with its number, so it can be found in any frame.
import { subscriptionIdOf } from "#internal/wire/ops";
import { IncomingBatch, type IncomingOp } from "#internal/wire/read-batch";
import { OpKind } from "#internal/wire/schema";
import type { Tap } from "../world/network";
import type { Machine } from "../world/scheduler";
import type { Program } from "./program";
import type { Subscriber } from "./subscribing";
import type { World } from "./world";

export interface Handover {
  subscriber: Subscriber;
  deliveries: number;
  wasAcknowledged?: boolean;
}

export interface Entry {
  /** They rise in the order of sending. */
  id: number;
  kind: "channel" | "group" | "request";
  sender: Program;
  destination: string;
  ttlMs: number;
  mayWait: boolean;
  sentAt: number;
  /** What the sender was told: "accepted", or an error's code. */
  outcome?: string;
  /** When the broker read it: which broker, its clock, the true time, and all clocks' stops so far. */
  arrival?: { broker: number; clock: number; at: number; stoppedMs: number };
  firstDealtAt?: number;
  lastDealtAt?: number;
  timesDealt: number;
  /** The program that fetched it without `ack`, and so must hand it over or report its loss. */
  keeper?: Program;
  handovers: Handover[];
  /** For a request whose caller stopped waiting. */
  timedOutAt?: number;
}

function idsIn(text: string, pattern: RegExp) {
  return Array.from(text.matchAll(pattern), (match) => Number(match[1]));
}

const keyOf = ({ name, links }: Program, op: IncomingOp) =>
  `${name} ${links} ${subscriptionIdOf(op)}`;

const MESSAGE = /<<message (\d+)>>/g;
const REPLY = /<<reply (\d+) 0>>/g;

export const replyBody = ({ id }: Entry, part: number) => `<<reply ${id} ${part}>>`;

export class Ledger implements Tap {
  readonly entries: Entry[] = [];
  /** A frame that is sent again after a break deals nothing anew. */
  private readonly written = new Set<string>();
  /** By subscription. An unsubscribe that reaches the broker on the same link gives them back. */
  private readonly fetched = new Map<string, Entry[]>();

  constructor(private readonly world: World) {}

  add(fields: Pick<Entry, "kind" | "sender" | "destination" | "ttlMs" | "mayWait">, padding = 0) {
    const id = this.entries.length;
    const entry: Entry = {
      ...fields,
      id,
      sentAt: fields.sender.machine.now,
      timesDealt: 0,
      handovers: [],
    };
    this.entries.push(entry);
    const text = `<<message ${id}>>${".".repeat(padding)}`;
    return { entry, body: this.world.random.chance(0.5) ? text : Buffer.from(text) };
  }

  entryOf(body: unknown) {
    return this.entries[idsIn(String(body), MESSAGE)[0]];
  }

  brokerRead(machine: Machine, frame: Buffer) {
    for (const op of new IncomingBatch(Buffer.from(frame)).ops) {
      if (op.kind !== OpKind.Unsubscribe) continue;
      const key = keyOf(this.programOn(machine), op);
      for (const entry of this.fetched.get(key) ?? []) entry.keeper = undefined;
    }
    const { network, pastStoppedMs: stoppedMs } = this.world;
    const { clock, now } = network.brokerMachine;
    for (const id of idsIn(frame.toString("latin1"), MESSAGE))
      this.entries[id].arrival ??= { broker: network.starts, clock, at: now, stoppedMs };
  }

  brokerWrote(frame: Buffer) {
    const text = frame.toString("latin1");
    const ids = idsIn(text, MESSAGE);
    if (ids.length === 0 || this.written.has(text)) return;
    this.written.add(text);
    for (const id of ids) {
      const entry = this.entries[id];
      entry.lastDealtAt = this.world.network.brokerMachine.now;
      entry.firstDealtAt ??= entry.lastDealtAt;
      entry.timesDealt++;
      entry.keeper = undefined;
    }
  }

  clientRead(machine: Machine, frame: Buffer, arrivedAt: number) {
    const text = frame.toString("latin1");
    const program = this.programOn(machine);
    const { ops, bodies } = new IncomingBatch(Buffer.from(frame));
    for (const op of ops) {
      if (op.kind !== OpKind.Deliver || !program.takesForGood(subscriptionIdOf(op))) continue;
      const fetched = this.fetched.get(keyOf(program, op)) ?? [];
      this.fetched.set(keyOf(program, op), fetched);
      for (let index = op.first; index < op.first + op.count; index++)
        fetched.push(
          Object.assign(this.entryOf(bodies.read(index, "bigint")), { keeper: program }),
        );
    }
    for (const id of idsIn(text, REPLY)) {
      const { timedOutAt = -Infinity } = this.entries[id];
      this.world.check(
        arrivedAt >= timedOutAt,
        `request ${id} timed out, though its reply came in time`,
      );
    }
  }

  private programOn(machine: Machine) {
    return this.world.programs.findLast((program) => program.machine === machine)!;
  }
}

// What became of each message. A body begins with its number, so it can be found in any frame.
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
  /** A program that has it in a buffer without `ack`, and so must hand it over or report it. */
  keeper?: Program;
  handovers: Handover[];
  /** For a request whose caller stopped waiting. */
  timedOutAt?: number;
}

function idsIn(text: string, pattern: RegExp) {
  return Array.from(text.matchAll(pattern), (match) => Number(match[1]));
}

const MESSAGE = /<<message (\d+)>>/g;
const REPLY = /<<reply (\d+) 0>>/g;

export const replyBody = ({ id }: Entry, part: number) => `<<reply ${id} ${part}>>`;

export class Ledger implements Tap {
  readonly entries: Entry[] = [];
  /** A frame that is sent again after a break deals nothing anew. */
  private readonly written = new Set<string>();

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

  /** What was given back is lost with the broker, and its last keeper is not to blame. */
  brokerStopped() {
    for (const entry of this.entries)
      if (!entry.keeper?.surelyBuffers(entry.destination)) entry.keeper = undefined;
  }

  brokerRead(frame: Buffer) {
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
    const program = this.world.programs.findLast((program) => program.machine === machine);
    for (const id of idsIn(text, MESSAGE)) {
      const entry = this.entries[id];
      if (entry.timesDealt === 1 && program?.surelyBuffers(entry.destination))
        entry.keeper = program;
    }
    for (const id of idsIn(text, REPLY)) {
      const { timedOutAt = -Infinity } = this.entries[id];
      this.world.check(
        arrivedAt >= timedOutAt,
        `request ${id} timed out, though its reply came in time`,
      );
    }
  }
}

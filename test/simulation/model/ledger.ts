// What became of each message. A body begins with its number, so it can be found in any frame.
import type { Message } from "headrace";
import type { Registration } from "./holder";
import { type Program, WAITING_CODES } from "./program";
import type { Removal } from "./removals";
import type { Subscriber } from "./subscribing";
import type { World } from "./world";

export interface Handover {
  subscriber: Subscriber;
  deliveries: number;
  deal: Deal;
  message: Message;
  startedAt: number;
  /** When the application was done with it, and what it chose then. */
  endedAt?: number;
  outcome?: "ack" | "nack" | "give up on" | "throw" | "defer" | "forget" | "stop";
  wasSignalled?: boolean;
  /** By the deadline of `close`. */
  wasCutShort?: boolean;
}

/** Which broker, its machine's clock, the true time, and all brokers' commits so far. */
export interface Moment {
  broker: number;
  clock: number;
  at: number;
  commits: number;
}

/** The broker read a message. `stoppedMs` is all clocks' stops so far. */
export interface Arrival extends Moment {
  stoppedMs: number;
}

/** A worker let go of a job, or the broker said that it had taken it back. */
export interface Release extends Moment {
  by: "outcome" | "leaving" | "timeout" | "removal" | "absence";
}

/** The broker sent a message to a subscriber. */
export interface Deal extends Moment {
  entry: Entry;
  program: Program;
  registration: Registration;
  number: number;
  source: string;
  attempt: number;
  ack: boolean;
  /** The earliest that the broker's timer may end it, on the broker's clock. */
  timesOutAt: number;
  /** When its client first read it. */
  readAt?: number;
  handover?: Handover;
  release?: Release;
  /** When the broker confirmed its outcome. */
  confirmation?: Moment;
  /** On the broker's clock: when it had surely applied its release. */
  freedBy?: number;
  /** On the broker's clock: when the wait that its worker asked for was over, at the latest. */
  dueBy?: number;
  /** Its release outlasts a kill. */
  isStored?: boolean;
  /** The broker may have forgotten it or given up on its worker, and no reclaim has shown otherwise. */
  isInDoubt?: boolean;
  wasInDoubt?: boolean;
  /** When a broker last gave it back on a new link. */
  reclaimedAt?: number;
  /** Its first outcome was an acknowledgement that may have come after the attempt's end. */
  isAckedLate?: boolean;
  /** On the broker's clock, for a deferral that came in time. */
  deferredUntil?: number;
}

/** A subscription ended, or its connection broke. What waited for a commit to go to it was never seen. */
export interface Departure extends Moment {
  source: string;
  ack: boolean;
  isBreak: boolean;
}

export interface Entry {
  /** They rise in the order of sending. */
  id: number;
  kind: "channel" | "group" | "request";
  sender: Program;
  destination: string;
  ttlMs: number;
  delayMs?: number;
  key?: string;
  replaces?: boolean;
  lane?: string;
  priority?: number;
  mayWait: boolean;
  padding: number;
  sentAt: number;
  /** What the sender was told: "accepted", "duplicate", or an error's code. */
  outcome?: string;
  /** When its sender was told that it was queued. */
  acceptedAt?: number;
  /** The same on the broker's clock. */
  acceptedBy?: number;
  /** What the sender of a replacement was told. */
  replaced?: boolean;
  /** One for each link that carried it. Only a send with a key is repeated. */
  arrivals: Arrival[];
  /** The first sign that it was queued. */
  queuedBy?: Moment;
  deals: Deal[];
  /** When the broker last confirmed an acknowledgement that must have counted. */
  finishedBy?: Moment & { deal: Deal; isLate: boolean };
  /** A call that would have removed it had been answered by then. */
  goneBy?: Moment & { isStored: boolean };
  /** A call had removed it by then, while it was sure to be waiting. */
  keyFreedAt?: number;
  /** When each deferral was over, at the latest. */
  deferrals: { at: number }[];
  /** How many acknowledgements may have come after their attempts had ended. */
  lateAcks: number;
  /** The program that fetched it without `ack`, and so must hand it over or report its loss. */
  keeper?: Program;
  handovers: Handover[];
  /** For a request. */
  wasAsked?: boolean;
  /** It has had a final `nack`. */
  wasGivenUpOn?: boolean;
  /** The last broker that showed it among the dead letters. */
  peekedAsDeadAt?: number;
  /** For a request whose caller stopped waiting. */
  timedOutAt?: number;
}

export interface Redrive {
  to: string | undefined;
  /** Both stay undefined if it failed, since it may yet take effect. */
  moved?: number;
  endedAt?: number;
}

type Choices =
  | "kind"
  | "sender"
  | "destination"
  | "ttlMs"
  | "delayMs"
  | "key"
  | "replaces"
  | "mayWait"
  | "lane"
  | "priority";

const MESSAGE = /<<message (\d+)>>/g;
const REPLY = /<<reply (\d+) 0>>/g;

const textOf = ({ id, padding }: Entry) => `<<message ${id}>>${"".padEnd(padding, `${id}.`)}`;

const nameOfKey = ({ destination, key }: Entry) => `${destination} ${key}`;

export const replyBody = ({ id }: Entry, part: number) => `<<reply ${id} ${part}>>`;

export class Ledger {
  readonly entries: Entry[] = [];
  readonly deals: Deal[] = [];
  readonly departures: Departure[] = [];
  /** When a removal or a pause took back what was set aside for a subscriber. */
  readonly takenBack: (Moment & { source: string })[] = [];
  readonly redrives: Redrive[] = [];
  readonly removals: Removal[] = [];
  /** When a broker may last have given up on a worker, or forgotten what one held. */
  lastAbsenceAt = -Infinity;

  private readonly byKey = new Map<string, Entry[]>();

  constructor(private readonly world: World) {}

  get moment(): Moment {
    const { starts, machine, commits } = this.world.broker;
    return { broker: starts, clock: machine.clock, at: machine.now, commits };
  }

  add(choices: Pick<Entry, Choices>, padding = 0) {
    const entry: Entry = {
      id: this.entries.length,
      padding,
      sentAt: choices.sender.machine.now,
      arrivals: [],
      deals: [],
      deferrals: [],
      lateAcks: 0,
      handovers: [],
      ...choices,
    };
    this.entries.push(entry);
    if (entry.key) this.byKey.set(nameOfKey(entry), [...this.withKeyOf(entry), entry]);
    const text = textOf(entry);
    return { entry, body: this.world.random.chance(0.5) ? text : Buffer.from(text) };
  }

  /** The others that were sent to its channel with its key. */
  withKeyOf(entry: Entry) {
    const all = entry.key ? this.byKey.get(nameOfKey(entry)) : undefined;
    return all?.filter((other) => other !== entry) ?? [];
  }

  entryOf(body: unknown) {
    const text = String(body);
    const [entry] = this.find(text, MESSAGE);
    if (!entry || text !== textOf(entry)) throw new Error(`Nobody sent ${text.slice(0, 40)}`);
    return entry;
  }

  messagesIn(frame: Buffer) {
    return this.find(frame.toString("latin1"), MESSAGE);
  }

  /** The requests whose first reply it holds. */
  repliesIn(frame: Buffer) {
    return this.find(frame.toString("latin1"), REPLY);
  }

  private find(text: string, pattern: RegExp) {
    return Array.from(text.matchAll(pattern), (match) => this.entries[Number(match[1])]);
  }
}

/** Names its lane and priority, within which its channel keeps an order. */
export const laneQueueOf = ({ lane, priority = 0 }: Entry) => JSON.stringify([lane, priority]);

export function channelOf({ sender, destination }: Entry) {
  return sender.world.scenario.channels.find(({ name }) => name === destination);
}

export function isOnLosslessChannel(entry: Entry) {
  const channel = channelOf(entry);
  return channel !== undefined && !channel.isLossy;
}

export function isDurable(entry: Entry) {
  return entry.sender.world.scenario.hasDataDir && channelOf(entry) !== undefined;
}

export function isConsumed({ handovers }: Entry) {
  return handovers.some(({ subscriber, outcome }) => outcome === "ack" || !subscriber.options.ack);
}

export function mayHaveExpired({ sender, arrivals, delayMs = 0, ttlMs }: Entry) {
  return arrivals[0].clock + delayMs + ttlMs <= sender.world.broker.machine.clock;
}

/** Its sender was told that it was not queued. */
export function wasRefused({ kind, outcome = "" }: Entry) {
  const codes = kind === "request" ? ["NO_RESPONDER"] : ["ABORTED", ...WAITING_CODES];
  return ["CHANNEL_FULL", "BROKER_FULL", ...codes].includes(outcome);
}

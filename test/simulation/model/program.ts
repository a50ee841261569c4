import { getEventListeners } from "node:events";
import type { Client, HeadraceError } from "headrace";
import type { SendRun } from "#internal/client/send/send-run";
import type { ClientLibrary } from "../world/client-library";
import { overlap, type Period } from "../world/scheduler";
import { checkCutShort } from "./attempts";
import { Holder } from "./holder";
import type { Entry } from "./ledger";
import type { Subscriber } from "./subscribing";
import type { World } from "./world";

export const ABORTED = Object.assign(new Error("aborted"), { code: "ABORTED" });

/** How a message that may wait for room can fail. */
export const WAITING_CODES = ["EXPIRED", "CLOSED", "MESSAGE_TOO_LARGE"];

const isOutOfMemory = ({ message }: Error) => message.includes("maxMemoryBytes");
const hasAskedTooMuch = ({ message }: Error) => message.includes("too many answers unread");
const hasWaitedForDisk = ({ message }: Error) => message.startsWith("No answer came from the disk");
const isOutOfDisk = ({ message }: Error) => /data directory .* is full/.test(message);

/** Posts between two calls of `confirm`, and how many of them were reported as failed. */
export interface PostBatch {
  posts: Entry[];
  reportedFailures?: number;
}

/** An application with one client. It records what it is told, and checks each error's code. */
export class Program {
  readonly name: string;
  readonly machine;
  readonly subscribers: Subscriber[] = [];
  readonly holder = new Holder(this);
  readonly postBatches: PostBatch[] = [{ posts: [] }];
  /** Of its inbox, by group. `isMember` is known once the change has succeeded. */
  readonly lastMembershipChanges = new Map<string, { isMember?: boolean }>();
  client!: Client;
  inbox!: string;
  state: "connecting" | "open" | "closing" | "closed" = "connecting";
  /** It closed without the broker's answer, so its link ran out. */
  leftAbruptly = false;
  /** A link that it never heard of may have run out. */
  mayHaveMissedWelcome = false;
  /** Of fetched messages, by a warning or by `close`. */
  reportedLosses = 0;
  links = 1;
  /** When its own work last stopped blocking its event loop. */
  blockedUntil = -Infinity;
  /** When the last frame that it read had arrived. */
  lastReadAt = 0;
  /** When it may have had no connection. */
  readonly outages: Period[] = [];
  /** The calls of `peek` that await their answer. */
  peeks = 0;
  mostPeeksAtOnce = 0;

  private readonly signals: AbortSignal[] = [];

  constructor(
    readonly world: World,
    readonly library: ClientLibrary,
  ) {
    this.machine = library.host.machine;
    this.name = `client ${world.programs.push(this)}`;
  }

  async connect(timeoutMs = this.world.random.pick([1000, 5000])) {
    const { world, library } = this;
    const opening = library.SessionClient.open(world.network.transport(library), { timeoutMs });
    const mayFail = world.scenario.faults === "none" ? [] : ["UNREACHABLE"];
    const { value } = await this.call("connect", () => opening, mayFail);
    this.state = value ? "open" : "closed";
    this.leftAbruptly = !value;
    if (!value) return;
    this.client = value.typed();
    this.inbox = this.client.newChannel();
    this.client.on("warning", (warning) => this.onWarning(warning as HeadraceError));
    this.client.on("disconnect", () => {
      this.log("is disconnected");
      this.outages.push({ from: this.lastReadAt, to: Infinity });
    });
    this.client.on("reconnect", ({ resumed }) => {
      if (!resumed) this.links++;
      for (const outage of this.outages) outage.to = Math.min(outage.to, this.machine.now);
      this.log(resumed ? "resumes" : "has a new link");
      world.check(resumed || world.scenario.faults === "all", `${this.name} lost its link`);
    });
  }

  async close(timeoutMs: number) {
    if (this.state !== "open") return;
    this.state = "closing";
    for (const subscriber of this.subscribers) subscriber.isEnding = true;
    const began = this.machine.clock;
    const codes = ["TIMEOUT", "OUTCOME_UNKNOWN", ...WAITING_CODES];
    const { error } = await this.call(
      `close in ${timeoutMs}`,
      () => this.client.close({ timeoutMs }),
      codes,
    );
    this.state = "closed";
    checkCutShort(this);
    this.leftAbruptly =
      this.machine.clock - began >= timeoutMs || this.world.calmAt > this.machine.now;
    const timers = this.library.host.timers
      .splice(0)
      .filter((timer) => this.machine.hasTimer(timer));
    this.world.check(timers.length === 0, `${this.name} left a timer running`);
    this.reportedLosses += error?.count ?? 0;
    this.postBatches.at(-1)!.reportedFailures = error?.count ?? 0;
  }

  /** Its `close` is waiting for handlers or for the broker, and has not reached its deadline. */
  get isWindingDown() {
    return this.state === "closing" && !this.session.isClosed() && !this.session["cutShort"];
  }

  /** Whether neither it nor the broker stalled in that time, and they were connected. */
  wasUndisturbed(period: Period) {
    const troubles = [this.outages, this.machine.stalls, this.world.broker.machine.stalls];
    return !troubles.some((periods) => periods.some((other) => overlap(other, period)));
  }

  log(event: string) {
    this.world.log(`${this.name} ${event}`);
  }

  /** Makes a call that must settle, and may fail only with these codes or those that faults explain. */
  async call<Value>(label: string, start: () => Promise<Value> | Value, codes: string[] = []) {
    const pending = { label: `${this.name}'s ${label}` };
    this.log(`calls ${label}`);
    this.world.pending.add(pending);
    try {
      return { value: await start() };
    } catch (thrown) {
      return { error: this.checkError(label, thrown as HeadraceError, codes) };
    } finally {
      this.world.pending.delete(pending);
    }
  }

  checkError(label: string, error: HeadraceError, codes: string[]) {
    const { faults } = this.world.scenario;
    const allowed = [...codes, "ABORTED", "OUTBOX_FULL"];
    if (this.state !== "open" || faults === "all") allowed.push("CLOSED");
    if (this.state !== "open" || faults !== "none") allowed.push("TIMEOUT", "OUTCOME_UNKNOWN");
    if (this.world.scenario.hasLittleMemory && isOutOfMemory(error)) allowed.push("BROKER_FULL");
    // A page may be 1 MiB, and a full broker holds 4 MiB of answers for one client.
    if (this.world.scenario.hasLittleMemory && this.mostPeeksAtOnce > 4 && hasAskedTooMuch(error))
      allowed.push("BROKER_FULL");
    if (this.world.broker.disk?.hasBeenFull && isOutOfDisk(error)) allowed.push("BROKER_FULL");
    // A page of cold messages may take many reads.
    const { hasLittleMemory, maxCommitMs } = this.world.scenario;
    if (hasLittleMemory && maxCommitMs > 100 && label.startsWith("peek") && hasWaitedForDisk(error))
      allowed.push("OUTCOME_UNKNOWN");
    this.world.reach("a refusal for lack of memory", isOutOfMemory(error));
    this.world.reach("a refusal by a full disk", isOutOfDisk(error));
    this.log(`gets ${error.code} from ${label}`);
    this.world.check(
      allowed.includes(error.code),
      `${this.name}'s ${label} failed: ${error.stack}`,
    );
    return error;
  }

  /** Sometimes a signal, which aborts within `withinMs`. */
  maybeSignal(probability: number, withinMs: number, onAbort = () => {}) {
    const { random } = this.world;
    if (!random.chance(probability)) return undefined;
    const controller = new AbortController();
    const abort = () => {
      this.log("aborts");
      onAbort();
      controller.abort(ABORTED);
    };
    if (random.chance(0.2)) queueMicrotask(abort);
    else this.machine.setTimer(abort, random.between(1, withinMs));
    this.signals.push(controller.signal);
    return controller.signal;
  }

  /** Whether a subscription is open, and without `ack`. */
  takesForGood(subscriptionId: number) {
    const consumer = this.session.consumers["byId"].get(subscriptionId);
    return consumer !== undefined && !consumer["stopped"] && !consumer["settlesLater"];
  }

  /** How many of its messages the client takes to be waiting for room. */
  get waitingMessages() {
    const runs: SendRun[] = [...this.session.outbox["waiting"].values()];
    return runs.reduce((sum, run) => sum + run.count - run["done"], 0);
  }

  /** What an idle client still holds, if anything. */
  leftovers() {
    const { outbox, consumers, calls, handlers } = this.session;
    const subscriptions = consumers.all().filter(({ name }) => !this.serves(name));
    const held = {
      "bytes waiting for room": outbox.waitingBytes,
      "open requests": calls["byId"].size,
      "running handlers": handlers.count,
      "retired registrations": consumers["retired"].size,
      "buffered messages": subscriptions.filter(({ hasBuffered }) => hasBuffered).length,
      "credit in use": subscriptions.filter(({ registration }) => registration.unsettled !== 0)
        .length,
      "ended subscriptions":
        consumers.all().length - this.subscribers.filter(({ isLive }) => isLive).length,
      "abort listeners": this.signals.flatMap((signal) => getEventListeners(signal, "abort"))
        .length,
      "unconfirmed bytes": outbox.bytes,
    };
    const found = Object.entries(held).find(([, amount]) => amount !== 0);
    return found && `${this.name} has ${found[0]}: ${found[1]}`;
  }

  private get session() {
    return this.library.SessionClient.sessionOf(this.client);
  }

  private serves(name: string) {
    return this.subscribers.some(({ kind, source }) => kind === "responder" && source === name);
  }

  private onWarning(warning: HeadraceError) {
    // The wiretap checks the broker's word on a late acknowledgement.
    if (warning.cause === ABORTED || warning.message.includes("finished too late")) return;
    if (warning.message.includes("Its handler is still running")) {
      const { handovers, id } = this.world.ledger.entryOf((warning as { body?: unknown }).body);
      const hasOutlived = handovers.some(({ message }) => message.signal.reason === warning.cause);
      this.world.check(hasOutlived, `${this.name} was warned of ${id} for nothing`);
      return this.world.reach("a handler outlives its attempt");
    }
    this.reportedLosses += warning.count ?? 0;
    this.checkError(`warning "${warning.message}"`, warning, [...WAITING_CODES, "CHANNEL_FULL"]);
  }
}

/** Something that a program may do, and how often. */
export type Action = readonly [weight: number, act: (program: Program) => unknown];

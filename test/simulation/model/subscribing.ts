// Subscriptions of each kind, and what applications do with their messages.
import type { BatchOptions, HandlerOptions, Message, MessageStream, Subscription } from "headrace";
import { recordEnd } from "./attempts";
import { recordHandover } from "./handovers";
import type { Handover } from "./ledger";
import { ABORTED, type Action, type Program } from "./program";
import { GROUPS } from "./scenario";
import { send, sendBacklog } from "./sending";

const SLOW_WORK_MS = [200, 700, 3000, 6000];

export class Subscriber {
  readonly name: string;
  handle: Subscription | undefined;
  /** When it was last known to be registered afresh or renewed. */
  renewedAt: number;
  registeredAt = Infinity;
  isEnding = false;
  hasLoopEnded = false;
  /** The last message from each sender with each delay. */
  readonly lastIds = new Map<string, number>();
  /** How long its work on a message may take. */
  workMs: number[];

  constructor(
    readonly program: Program,
    readonly kind: "handler" | "loop" | "receive" | "responder",
    /** A channel, a pattern of groups or a responder's name. */
    readonly source: string,
    /** A handler with `max` takes batches. */
    readonly options: BatchOptions = {},
  ) {
    this.name = `${program.name}'s ${kind} ${program.subscribers.push(this)}`;
    this.renewedAt = program.machine.now;
    this.workMs = program.world.random.pick([[0], [0, 0, 1, 5], [30], [0, 0, 0, 0, 400], [1500]]);
  }

  get isOfGroups() {
    return this.source.startsWith("room.");
  }

  /** It is registered, and nothing will end it. */
  get isLive() {
    return this.handle !== undefined && !this.isEnding && this.options.ttlMs === undefined;
  }

  async start(subscribe: (options: HandlerOptions) => Promise<Subscription>, mayAbort = true) {
    const { program, options } = this;
    const signal = program.maybeSignal(mayAbort ? 0.2 : 0, 4000, () => (this.isEnding = true));
    const label = `${this.name} on ${this.source} ${JSON.stringify(options)}`;
    const { value } = await program.call(label, () => subscribe({ ...options, signal }));
    this.handle = value;
    if (value) this.registeredAt = program.machine.now;
    else this.isEnding = true;
  }

  unsubscribe() {
    this.isEnding = true;
    return this.program.call(`unsubscribe of ${this.name}`, () => this.handle!.unsubscribe());
  }

  /** Takes some time, in which it may block the event loop. Returns a promise only if it must wait. */
  work() {
    const { machine, world } = this.program;
    const ms = world.isDraining ? 0 : world.random.pick(this.workMs);
    const mayBlock = world.scenario.faults === "all" && ms <= 1500 && world.random.chance(0.05);
    if (ms > 0 && !mayBlock) return machine.sleep(ms);
    machine.pause(ms);
    if (ms > 0) world.hadCleanRestart = false;
    if (ms > 0) this.program.blockedUntil = machine.now;
    return world.random.chance(0.3) ? Promise.resolve() : undefined;
  }
}

/** Work that `close` waits for can still send. */
async function sendWhileClosing(
  { program, kind, options, name }: Subscriber,
  { wasSignalled }: Handover,
) {
  const { world } = program;
  const isUnsettled =
    !wasSignalled && options.ack && !options.ackTimeoutMs && world.scenario.faults !== "all";
  if (kind === "loop" && !isUnsettled) return;
  const [outcome] = await send(program, false, 1);
  world.check(outcome !== "CLOSED", `${name} could not send during close`);
}

/** The end of the work on a message. */
export function finish(subscriber: Subscriber, message: Message, handover: Handover) {
  const { program, options, kind } = subscriber;
  const { random, isDraining } = program.world;
  const { entry } = handover.deal;
  recordEnd(entry, handover);
  if (!isDraining && random.chance(0.03)) void send(program, false, 1);
  if (!isDraining && random.chance(0.01)) void subscriber.unsubscribe();
  if (program.isWindingDown) void sendWhileClosing(subscriber, handover);
  if (!options.ack) return;
  // A throw would fail the rest of a batch too.
  const isInBatch = options.max !== undefined;
  const outcome = random.weighted<Handover["outcome"]>([
    [10, "ack"],
    [handover.wasSignalled && !isInBatch ? 6 : 0, "stop"],
    [isDraining ? 0 : 1, "defer"],
    [isDraining ? 0 : 2, "nack"],
    [isDraining ? 0 : 1, "give up on"],
    [isDraining || isInBatch || kind === "loop" ? 0 : 1, "throw"],
    [isDraining || kind !== "loop" || !options.ackTimeoutMs ? 0 : 3, "forget"],
  ]);
  program.log(`chooses to ${outcome} ${entry.id}`);
  handover.outcome = outcome;
  if (outcome === "stop" && kind !== "loop") throw message.signal.reason;
  if (outcome === "defer") message.defer(random.pick([-5, 10, 700]));
  if (outcome === "throw") throw ABORTED;
  if (outcome === "nack") message.nack({ delayMs: random.pick([0, 0, 10, 700]) });
  if (outcome === "give up on") {
    entry.wasGivenUpOn = true;
    message.nack({ final: true });
  }
  if (outcome === "ack" && (kind === "loop" || random.chance(0.3))) message.ack();
}

function handle(subscriber: Subscriber, message: Message) {
  const { random } = subscriber.program.world;
  const handover = recordHandover(subscriber, message);
  if (subscriber.options.ack && random.chance(0.1)) message.extend(random.pick([undefined, 2000]));
  let work = subscriber.work();
  if (work && subscriber.options.ack && random.chance(0.3)) {
    const aborted = new Promise<void>((resolve) => (message.signal.onabort = () => resolve()));
    work = Promise.race([work, aborted]);
  }
  return work
    ? work.then(() => finish(subscriber, message, handover))
    : finish(subscriber, message, handover);
}

async function loop(subscriber: Subscriber) {
  const { program, options } = subscriber;
  const { world, machine } = program;
  for await (const message of subscriber.handle as MessageStream) {
    if (!world.isDraining && world.random.chance(0.02)) {
      recordHandover(subscriber, message).endedAt = machine.now;
      subscriber.isEnding = true;
      return;
    }
    await handle(subscriber, message);
    if (!world.isDraining && world.random.chance(0.002)) await program.close(5000);
  }
  subscriber.hasLoopEnded = true;
  const isDue = machine.now >= subscriber.renewedAt + (options.ttlMs ?? Infinity) - 1;
  world.check(subscriber.isEnding || isDue, `${subscriber.name} ended before its time`);
}

function chooseSubscriber(program: Program, kind: "handler" | "loop") {
  const { random, scenario } = program.world;
  const hasReadInbox = program.subscribers.some(({ source }) => source === program.inbox);
  const { name, ack = random.chance(0.5) } = random.weighted<{ name: string; ack?: boolean }>([
    [6, random.pick(scenario.channels)],
    [1, { name: random.pick([...GROUPS, "room.*"]) }],
    [hasReadInbox ? 0 : 1, { name: program.inbox, ack: false }],
  ]);
  return new Subscriber(program, kind, name, {
    ack,
    prefetch: random.pick([undefined, undefined, 0, 1, 2, 50]),
    ackTimeoutMs: ack && random.chance(0.4) ? random.pick([100, 1000]) : undefined,
    ttlMs: random.chance(0.3) ? random.pick([300, 3000, 10_000]) : undefined,
    ...(kind === "handler" && { concurrency: random.pick([1, 1, 4]) }),
  });
}

export function subscribeHandler(subscriber: Subscriber, mayAbort = true) {
  const { program, source, isOfGroups } = subscriber;
  const handler = (message: Message) => handle(subscriber, message);
  const method = isOfGroups ? "subscribeGroup" : "subscribe";
  return subscriber.start((options) => program.client[method](source, handler, options), mayAbort);
}

/** A worker whose jobs last through most faults. Without `ack`, it has others fetched meanwhile. */
export function subscribeSlowWorker(program: Program) {
  const { random, scenario } = program.world;
  if (program.subscribers.some(({ isLive, workMs }) => isLive && workMs === SLOW_WORK_MS)) return;
  const { name, ack = random.chance(0.8) } = random.pick(scenario.channels);
  const options = ack
    ? { ack, concurrency: 4, prefetch: random.pick([undefined, 0, 6]) }
    : { ack, concurrency: random.pick([1, 4]), prefetch: random.pick([undefined, 0, 6, 6]) };
  const subscriber = new Subscriber(program, "handler", name, options);
  subscriber.workMs = SLOW_WORK_MS;
  if (!ack) void sendBacklog(program, name);
  return subscribeHandler(subscriber, false);
}

async function openStream(program: Program) {
  const subscriber = chooseSubscriber(program, "loop");
  const method = subscriber.isOfGroups ? "subscribeGroup" : "subscribe";
  await subscriber.start((options) => program.client[method](subscriber.source, options));
  return subscriber;
}

async function subscribeLoop(program: Program) {
  const subscriber = await openStream(program);
  if (!subscriber.handle) return;
  // Several loops may share one subscription.
  for (let loops = program.world.random.pick([1, 1, 2]); loops > 0; loops--)
    void program.call(`the end of ${subscriber.name}`, () => loop(subscriber));
}

/** Takes one message by hand, and never comes back to the iterator. */
async function readOnce(program: Program) {
  const subscriber = await openStream(program);
  const iterator = (subscriber.handle as MessageStream | undefined)?.[Symbol.asyncIterator]();
  const { value: step } = await program.call(`the end of ${subscriber.name}`, () =>
    iterator?.next(),
  );
  if (!step || step.done) return;
  const handover = recordHandover(subscriber, step.value);
  await subscriber.unsubscribe();
  recordEnd(handover.deal.entry, handover);
  handover.outcome = "ack";
  step.value.ack();
}

async function receive(program: Program) {
  const { random, scenario } = program.world;
  const { name, ack } = random.pick(scenario.channels);
  if (ack) return;
  const subscriber = new Subscriber(program, "receive", name);
  const options = { timeoutMs: random.pick([1, 50, 2000]), signal: program.maybeSignal(0.2, 100) };
  await program.call(
    `receive from ${name} in ${options.timeoutMs}`,
    async () => recordHandover(subscriber, await program.client.receive(name, options)),
    ["TIMEOUT"],
  );
}

function pickRegistered({ world, subscribers }: Program, isWanted = (_: Subscriber) => true) {
  return world.random.pick(
    subscribers
      .filter(({ handle, isEnding, hasLoopEnded }) => handle && !isEnding && !hasLoopEnded)
      .filter(isWanted),
  );
}

async function renew(program: Program) {
  const subscriber = pickRegistered(program, ({ options }) => options.ttlMs !== undefined);
  if (!subscriber) return;
  const { now } = program.machine;
  const { error } = await program.call(
    `renew of ${subscriber.name}`,
    () => subscriber.handle!.renew(),
    ["CLOSED"],
  );
  if (error || subscriber.isEnding) return;
  subscriber.renewedAt = Math.max(subscriber.renewedAt, now);
  const isDue = program.machine.now >= now + subscriber.options.ttlMs!;
  program.world.check(
    !subscriber.hasLoopEnded || isDue,
    `${subscriber.name} was renewed after its end`,
  );
}

export const SUBSCRIBING: Action[] = [
  [3, (program) => subscribeHandler(chooseSubscriber(program, "handler"))],
  [1, subscribeSlowWorker],
  [3, subscribeLoop],
  [1, readOnce],
  [4, receive],
  [3, (program) => pickRegistered(program)?.unsubscribe()],
  [6, renew],
];

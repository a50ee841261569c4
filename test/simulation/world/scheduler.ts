// Simulated time, and an event loop for each simulated process.
import { setImmediate as promisesSettled } from "node:timers/promises";

interface Task {
  at: number;
  run: () => void;
  everyMs?: number;
}

/** Both ends are included. */
export interface Period {
  from: number;
  to: number;
}

export const overlap = (a: Period, b: Period) => a.from <= b.to && b.from <= a.to;

function insert(tasks: Task[], task: Task) {
  tasks.splice(tasks.findLastIndex(({ at }) => at <= task.at) + 1, 0, task);
}

/** A process with a clock of its own. As in Node, a turn runs timers, then input, then immediates. */
export class Machine {
  /** When the callback that is running began. */
  callbackBeganAt = 0;
  /** How long its clock has stood still in all. */
  stoppedMs = 0;
  /** When it did not run, in true time, and its clock afterwards. */
  readonly stalls: (Period & { clock: number })[] = [];
  /** Runs after the input of each turn. */
  afterInput = () => {};

  /** By this machine's clock. */
  private timers: Task[] = [];
  private readonly input: Task[] = [];
  private immediates: (() => void)[] = [];
  private busyUntil = 0;

  constructor(
    readonly scheduler: Scheduler,
    private readonly bootedMsAgo: number,
  ) {}

  /** True time. A machine that blocks runs ahead of the others, and hears nothing meanwhile. */
  get now() {
    return Math.max(this.scheduler.now, this.busyUntil);
  }

  get clock() {
    return this.now + this.bootedMsAgo - this.stoppedMs;
  }

  get nextTurnAt() {
    if (this.immediates.length > 0) return this.now;
    const timerAt = (this.timers[0]?.at ?? Infinity) - this.bootedMsAgo + this.stoppedMs;
    return Math.max(this.now, Math.min(timerAt, this.input[0]?.at ?? Infinity));
  }

  pause(ms: number, clockStops = false) {
    this.busyUntil = this.now + ms;
    if (clockStops) this.stoppedMs += ms;
    if (ms > 0) this.stalls.push({ from: this.now - ms, to: this.now, clock: this.clock });
  }

  setTimer(run: () => void, ms: number, repeats = false) {
    const delayMs = Math.max(1, Math.trunc(ms));
    const everyMs = repeats ? delayMs : undefined;
    const timer = { at: this.clock + delayMs, run, everyMs, unref: () => timer, ref: () => timer };
    insert(this.timers, timer);
    return timer;
  }

  hasTimer(timer: unknown) {
    return this.timers.includes(timer as Task);
  }

  clearTimer(timer: unknown) {
    this.timers = this.timers.filter((other) => other !== timer);
  }

  setImmediate(run: () => void) {
    this.immediates.push(run);
  }

  sleep(ms: number) {
    return new Promise<void>((resolve) => this.setTimer(resolve, ms));
  }

  /** Something reaches it from outside, at a true time. */
  arrive(at: number, run: () => void) {
    insert(this.input, { at, run });
  }

  async turn() {
    const { clock } = this;
    while (this.timers[0]?.at <= clock) {
      const timer = this.timers.shift()!;
      if (timer.everyMs)
        insert(this.timers, Object.assign(timer, { at: this.clock + timer.everyMs }));
      await this.call(timer.run);
    }
    const { now } = this;
    while (this.input[0]?.at <= now) {
      // What arrives at one instant is read at once, with no promise reactions in between.
      const { at } = this.input[0];
      await this.call(() => {
        while (this.input[0]?.at === at) this.input.shift()!.run();
      });
    }
    this.afterInput();
    const { immediates } = this;
    this.immediates = [];
    for (const run of immediates) await this.call(run);
  }

  private call(run: () => void) {
    this.callbackBeganAt = this.now;
    run();
    return promisesSettled();
  }
}

const MAX_TURNS_AT_ONE_TIME = 10_000;

export class Scheduler {
  now = 0;
  readonly machines: Machine[] = [];

  addMachine(bootedMsAgo = 0) {
    const machine = new Machine(this, bootedMsAgo);
    this.machines.push(machine);
    return machine;
  }

  /** Gives turns to the machines, earliest first, until `isDone`. */
  async run(isDone: () => boolean) {
    await promisesSettled();
    for (let turns = 0; !isDone(); turns++) {
      const next = this.machines.reduce((a, b) => (b.nextTurnAt < a.nextTurnAt ? b : a));
      const at = next.nextTurnAt;
      if (at === Infinity) throw new Error("Nothing is left to happen, and the run has not ended.");
      if (at > this.now) turns = 0;
      if (turns > MAX_TURNS_AT_ONE_TIME) throw new Error("A machine spins without waiting.");
      this.now = at;
      await next.turn();
    }
  }
}

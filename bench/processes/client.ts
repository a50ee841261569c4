// A producer or a consumer, in a process of its own.
import { createHistogram, performance } from "node:perf_hooks";
import { setImmediate as nextTurn, setTimeout as sleep } from "node:timers/promises";
import { bodyMaker, type BodyShape, numberReader } from "./bodies";
import { type DriverName, DRIVERS } from "../drivers/index";
import type { Driver, DriverOptions } from "../drivers/driver";
import { fail, report, serveToParent } from "../harness/child";
import { sharedNow, spin } from "../harness/usage";

/** How messages are spread: `run` to one channel, then to the next, over the connections in turn. */
export interface Traffic {
  body: BodyShape;
  channels: number;
  /** Starts the name of each channel. */
  prefix?: string;
  run: number;
  /** Ends the tick, and so the batch, after this many runs. */
  batchRuns?: number;
  /** Awaits confirmation after this many posts, a multiple of `run`, and at no other time. */
  confirmEvery?: number;
  /** Spares a driver that does not copy a new buffer for each body. It needs a consumer. */
  reuseBuffers?: boolean;
  /** The consumer is busy for this long with each message. */
  workMs?: number;
  /** The producer is never more messages than this ahead of the consumers. */
  window: number;
  /** The system does not promise order, so only the count and the sum are checked. */
  unordered?: boolean;
  /** Messages go round this many lanes, and order is checked within each. */
  lanes?: number;
}

/** Delays are scattered over `spreadMs` whole milliseconds, from `fromMs` on. */
export interface Delays {
  fromMs: number;
  spreadMs: number;
}

export interface Percentiles {
  p50: number;
  p99: number;
  p999: number;
  max: number;
  count: number;
}

const SENDS_IN_FLIGHT = 2000;
const POSTS_PER_CLOCK_READ = 100;
const TIMESTAMP_AT = 8;
/** A prime, so that its multiples visit every millisecond of a spread before they repeat one. */
const SCATTER = 611_953;

let drivers: Driver[] = [];
let traffic: Traffic;
let make: (number: number) => unknown;
let names: string[] = [];
let sent = 0;
let allowed = Infinity;
const waitingForWindow: (() => void)[] = [];
let received = 0;
let sum = 0;
let isProbing = false;
let timer: NodeJS.Timeout | undefined;
let pingUntil = 0;
let onPong = (): void => {};
const latencies = createHistogram();

const prefixed = (name: string): string => (traffic.prefix ?? "") + name;

function recordLatency(ms: number): void {
  latencies.record(Math.max(1, Math.round(ms * 1e6)));
}

function takePercentiles(): Percentiles {
  const [p50, p99, p999] = [50, 99, 99.9].map((rank) => latencies.percentile(rank) / 1000);
  const { max, count } = latencies;
  latencies.reset();
  return { p50: p50!, p99: p99!, p999: p999!, max: max / 1000, count };
}

async function waitForWindow(): Promise<void> {
  while (sent >= allowed) await new Promise<void>((resolve) => waitingForWindow.push(resolve));
}

/** Posts up to `run` messages, and returns false if the driver wants a flush. */
function postRun(driver: Driver, channel: string): boolean {
  const end = sent + traffic.run - (sent % traffic.run);
  while (sent < end) {
    if (!driver.post(channel, make(sent++)) && !traffic.confirmEvery) return false;
  }
  return true;
}

const api = {
  async connect(
    name: DriverName,
    options: DriverOptions,
    shape: Traffic,
    count = 1,
  ): Promise<void> {
    traffic = shape;
    names = Array.from({ length: shape.channels }, (_, index) => prefixed(`c${index}`));
    drivers = await Promise.all(Array.from({ length: count }, () => DRIVERS[name](options)));
    // The window keeps a buffer from its next turn until the consumer has had its last message.
    const inFlight = shape.reuseBuffers ? shape.window + shape.run : 0;
    make = bodyMaker(shape.body, drivers[0]!.copies ? 1 : inFlight);
  },

  /** Each member checks its own order. The parent checks the count and the sum. */
  async consume(members: number, reportEvery: number, timed: boolean): Promise<void> {
    const numberOf = numberReader(traffic.body);
    const { workMs, lanes } = traffic;
    let reportAt = reportEvery;
    const subscribe = (channel: string, index: number): Promise<unknown> => {
      let last = -1;
      const lastInLane = lanes ? new Int32Array(lanes).fill(-1) : undefined;
      return drivers[index % drivers.length]!.consume(channel, (body) => {
        const number = numberOf(body);
        if (lastInLane) {
          const lane = number % lastInLane.length;
          last = lastInLane[lane]!;
          lastInLane[lane] = number;
        }
        if (number <= last && !traffic.unordered) fail(`Message ${number} came after ${last}`);
        last = number;
        sum = (sum + number) | 0;
        if (workMs) spin(workMs);
        if (timed) {
          const { buffer, byteOffset } = body as Uint8Array;
          recordLatency(sharedNow() - new DataView(buffer).getFloat64(byteOffset + TIMESTAMP_AT));
        }
        if (++received < reportAt) return;
        reportAt += reportEvery;
        report(received);
      });
    };
    for (let member = 0; member < members; member++) await Promise.all(names.map(subscribe));
  },

  borrowFirst: (): Promise<void> => drivers[0]!.borrowFirst!(names[0]!),

  tally: (): { received: number; sum: number } => ({ received, sum }),
  takePercentiles,

  allow(consumed: number): void {
    allowed = consumed + traffic.window;
    for (const resume of waitingForWindow.splice(0)) resume();
  },

  /** `post`, `send`, `sendFromCallers` and `postAtRate` return how many messages this process has sent in all. */
  async post(seconds: number, limit = Infinity): Promise<number> {
    const end = performance.now() + seconds * 1000;
    const { confirmEvery } = traffic;
    for (let readClockAt = sent; sent < limit;) {
      if (sent >= readClockAt) {
        if (performance.now() >= end) break;
        readClockAt = sent + POSTS_PER_CLOCK_READ;
      }
      const turn = Math.floor(sent / traffic.run);
      const driver = drivers[turn % drivers.length]!;
      if (!postRun(driver, names[turn % names.length]!)) await driver.flush();
      if (confirmEvery && sent % confirmEvery === 0) await (driver.confirm?.() ?? driver.flush());
      if (traffic.batchRuns && sent % (traffic.run * traffic.batchRuns) === 0) await nextTurn();
      if (sent >= allowed) await waitForWindow();
    }
    await Promise.all(drivers.map((driver) => driver.flush()));
    return sent;
  },

  async send(seconds: number, limit = Infinity): Promise<number> {
    const driver = drivers[0]!;
    const end = performance.now() + seconds * 1000;
    let earlier: Promise<unknown> | undefined;
    while (performance.now() < end && sent < limit) {
      const sends = new Array<Promise<unknown>>(SENDS_IN_FLIGHT / 2);
      for (let index = 0; index < sends.length; index++) {
        sends[index] = driver.send!(names[0]!, make(sent++));
      }
      await earlier;
      earlier = Promise.all(sends);
      await waitForWindow();
    }
    await earlier;
    return sent;
  },

  /** Each caller makes its next send when the last is confirmed. */
  async sendFromCallers(seconds: number, callers: number): Promise<number> {
    const driver = drivers[0]!;
    const end = performance.now() + seconds * 1000;
    const call = async (): Promise<void> => {
      while (performance.now() < end) {
        await (sent < allowed ? driver.send!(names[0]!, make(sent++)) : waitForWindow());
      }
    };
    await Promise.all(Array.from({ length: callers }, call));
    return sent;
  },

  /** Awaits each send, and makes at least one. So it also shows that earlier posts are held. */
  async sendOneByOne(seconds: number): Promise<Percentiles> {
    const driver = drivers[0]!;
    const end = performance.now() + seconds * 1000;
    do {
      const sentAt = performance.now();
      await driver.send!(names[0]!, make(sent++));
      recordLatency(performance.now() - sentAt);
    } while (performance.now() < end);
    return takePercentiles();
  },

  /** Each message carries the time at which it was due, so a late sender cannot hide a delay. */
  async postAtRate(seconds: number, perSecond: number): Promise<number> {
    const driver = drivers[0]!;
    const start = sharedNow();
    for (let index = 0; index < seconds * perSecond;) {
      await sleep(1);
      for (const now = sharedNow(); start + (index * 1000) / perSecond <= now; index++) {
        const body = make(sent++) as Buffer;
        body.writeDoubleBE(start + (index * 1000) / perSecond, TIMESTAMP_AT);
        driver.post(names[0]!, body);
      }
    }
    await driver.flush();
    return sent;
  },

  async postDelayed(count: number, { fromMs, spreadMs }: Delays): Promise<number> {
    const driver = drivers[0]!;
    while (sent < count) {
      const delayMs = fromMs + ((sent * SCATTER) % spreadMs);
      if (!driver.postDelayed!(names[0]!, make(sent++), delayMs)) await driver.flush();
    }
    await driver.flush();
    return sent;
  },

  /** Awaits a send about once a millisecond, which costs the server little, until `stopProbing`. */
  async probe(): Promise<Percentiles> {
    const body = Buffer.alloc(64);
    for (isProbing = true; isProbing; await sleep(1)) {
      const sentAt = performance.now();
      await drivers[0]!.send!("probe", body);
      recordLatency(performance.now() - sentAt);
    }
    return takePercentiles();
  },

  stopProbing(): void {
    isProbing = false;
  },

  /** Records how late a 1 ms timer fires, again and again, until `stopTimer`. */
  startTimer(): void {
    const dueAt = performance.now() + 1;
    timer = setTimeout(() => {
      recordLatency(performance.now() - dueAt);
      api.startTimer();
    }, 1);
  },

  stopTimer(): Percentiles {
    clearTimeout(timer);
    return takePercentiles();
  },

  async respond(): Promise<void> {
    await drivers[0]!.respond!(names[0]!);
  },

  /** Each caller makes its next request when it has a reply. Returns the number of replies. */
  async request(seconds: number, callers: number): Promise<number> {
    const numberOf = numberReader(traffic.body);
    const end = performance.now() + seconds * 1000;
    const before = sent;
    const call = async (): Promise<void> => {
      while (performance.now() < end) {
        const number = sent++;
        const reply = await drivers[0]!.request!(names[0]!, make(number));
        if (numberOf(reply) !== number) fail(`Request ${number} got another's reply`);
      }
    };
    await Promise.all(Array.from({ length: callers }, call));
    return sent - before;
  },

  async echo(): Promise<void> {
    const driver = drivers.at(-1)!;
    const pong = prefixed("pong");
    await driver.consume(prefixed("ping"), (body) => driver.post(pong, body));
  },

  async receivePongs(): Promise<void> {
    const numberOf = numberReader(traffic.body);
    await drivers[0]!.consume(prefixed("pong"), (body) => {
      if (numberOf(body) !== received++) fail("A pong is not the last ping's");
      onPong();
    });
  },

  /** One message in flight at a time, and at least one in all. */
  ping(seconds: number): Promise<Percentiles> {
    pingUntil = performance.now() + seconds * 1000;
    const channel = prefixed("ping");
    return new Promise((resolve) => {
      let sentAt = 0;
      const next = (): void => {
        sentAt = performance.now();
        drivers[0]!.post(channel, make(sent++));
      };
      onPong = () => {
        const now = performance.now();
        recordLatency(now - sentAt);
        if (now < pingUntil) next();
        else resolve(takePercentiles());
      };
      next();
    });
  },

  stopPinging(): void {
    pingUntil = 0;
  },
};

export type ClientProcess = typeof api;
serveToParent(api);

// A sender or a worker of one channel, for the rows that look at when messages start.
import { setTimeout as sleep } from "node:timers/promises";
import { type ChannelInfo, type Client, connect, type JobOptions, type Message } from "headrace";
import { laneOf } from "../drivers/driver";
import { fail, report, serveToParent } from "../harness/child";
import { sharedNow, spin } from "../harness/usage";
import { bodyMaker, numberReader } from "./bodies";

/** A handler that computes for `ms`; or, with `concurrency`, that many at once that wait for `ms`. */
export interface Work {
  ms: number;
  concurrency?: number;
}

export interface Start {
  number: number;
  at: number;
}

const CHANNEL = "c0";
const make = bodyMaker(64, 1);
const numberOf = numberReader(64);

let client: Client;
let sent = 0;
let handled = 0;
const starts: Start[] = [];

async function subscribe(onStart: (message: Message) => void, work: Work): Promise<void> {
  const { ms, concurrency } = work;
  const handler = (message: Message): unknown => {
    onStart(message);
    return concurrency ? sleep(ms) : spin(ms);
  };
  await client.subscribe(CHANNEL, handler, { ack: true, concurrency });
}

const api = {
  async connect(url: string): Promise<void> {
    client = await connect(url, { timeoutMs: 30_000 });
  },

  /** Posts numbered messages round this many lanes, or with 0 in none. */
  async post(count: number, lanes: number): Promise<void> {
    for (const end = sent + count; sent < end; sent++) {
      const options = lanes ? { lane: laneOf(sent, lanes) } : undefined;
      if (!client.post(CHANNEL, make(sent), options)) await client.confirm();
    }
    await client.confirm();
  },

  /** Its body is the time of this call. */
  async sendTimed(options: JobOptions): Promise<void> {
    await client.send(CHANNEL, sharedNow(), options);
  },

  pause: (): Promise<void> => client.pause(CHANNEL),

  async info(): Promise<ChannelInfo> {
    const { channels } = await client.listChannels();
    return channels.find(({ name }) => name === CHANNEL) ?? fail("The channel is gone");
  },

  /** Checks that numbered messages start in order, and reports how long each timed one has waited. */
  reportWaits: (work: Work): Promise<void> =>
    subscribe(({ body }) => {
      if (typeof body === "number") report(sharedNow() - body);
      else if (numberOf(body) !== handled++) fail(`Message ${handled - 1} was due`);
    }, work),

  handled: (): number => handled,

  recordStarts: (work: Work): Promise<void> =>
    subscribe(({ body }) => starts.push({ number: numberOf(body), at: sharedNow() }), work),

  takeStarts: (): Start[] => starts.splice(0),
};

export type LaneClientProcess = typeof api;
serveToParent(api);

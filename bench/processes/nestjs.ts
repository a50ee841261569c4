import { setImmediate as nextTurn } from "node:timers/promises";
import { Controller, Logger, Module } from "@nestjs/common";
import { NestFactory } from "@nestjs/core";
import {
  type ClientProxy,
  ClientProxyFactory,
  EventPattern,
  MessagePattern,
  type MicroserviceOptions,
  type NatsOptions,
  type RedisOptions,
  Transport,
} from "@nestjs/microservices";
import { HeadraceClient, HeadraceServer } from "headrace/nestjs";
import { firstValueFrom } from "rxjs";
import { fail, report, serveToParent } from "../harness/child";

/** Emits between turns of the event loop. */
const BURST = 100;
const REPORT_EVERY = 1000;
const TEXT = "x".repeat(64);

interface Numbered {
  number: number;
  text: string;
}

function redis(url: string, enableAutoPipelining: boolean): RedisOptions {
  const address = url.startsWith("/")
    ? { path: url }
    : { host: "127.0.0.1", port: Number(new URL(url).port) };
  return { transport: Transport.REDIS, options: { ...address, enableAutoPipelining } };
}

const PEERS = {
  redis: (url: string) => redis(url, false),
  pipelinedRedis: (url: string) => redis(url, true),
  nats: (url: string): NatsOptions => ({ transport: Transport.NATS, options: { servers: url } }),
};
export type TransportName = "headrace" | keyof typeof PEERS;

let handled = 0;
let sent = 0;
let limit = 0;
let onProgress = (): void => {};
let client: ClientProxy;

const progress = (): Promise<void> => new Promise((resolve) => (onProgress = resolve));

class Handlers {
  echo(data: Numbered): Numbered {
    return data;
  }

  count({ number }: Numbered): void {
    if (number !== handled) fail(`Event ${handled} was due, not ${number}.`);
    if (++handled % REPORT_EVERY === 0) report(handled);
    onProgress();
  }
}
class App {}

// Nest's decorators are of the older kind, which this project is not compiled for.
const { prototype } = Handlers;
MessagePattern("echo")(prototype, "echo", Object.getOwnPropertyDescriptor(prototype, "echo")!);
EventPattern("count")(prototype, "count", Object.getOwnPropertyDescriptor(prototype, "count")!);
Controller()(Handlers);
Module({ controllers: [Handlers] })(App);

Logger.overrideLogger(["error"]);

const api = {
  async serve(name: TransportName, url: string): Promise<void> {
    const options =
      name === "headrace" ? { strategy: new HeadraceServer({ url }) } : PEERS[name](url);
    const app = await NestFactory.createMicroservice<MicroserviceOptions>(App, options);
    await app.listen();
  },

  async connect(name: TransportName, url: string): Promise<void> {
    client =
      name === "headrace"
        ? new HeadraceClient({ url })
        : ClientProxyFactory.create(PEERS[name](url));
    await firstValueFrom(client.send("echo", {}));
  },

  /** Keeps this many requests under way. Returns how many were answered. */
  async request(seconds: number, callers: number): Promise<number> {
    const end = performance.now() + seconds * 1000;
    let count = 0;
    const call = async (): Promise<void> => {
      while (performance.now() < end) {
        const number = count++;
        const reply = await firstValueFrom(client.send<Numbered>("echo", { number, text: TEXT }));
        if (reply.number !== number) fail(`Reply ${number} was due, not ${reply.number}.`);
      }
    };
    await Promise.all(Array.from({ length: callers }, call));
    return count;
  },

  allow(total: number): void {
    limit = total;
    onProgress();
  },

  /** Emits in whole bursts. Returns the total so far. */
  async emit(seconds: number): Promise<number> {
    for (const end = performance.now() + seconds * 1000; performance.now() < end;) {
      while (sent + BURST > limit) await progress();
      for (const last = sent + BURST; sent < last; sent++) {
        client.emit("count", { number: sent, text: TEXT });
      }
      await nextTurn();
    }
    return sent;
  },

  async drain(total: number): Promise<void> {
    while (handled < total) await progress();
  },
};

export type NestProcess = typeof api;
serveToParent(api);

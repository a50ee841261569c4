// Private copies of the built client, whose time and randomness are the simulation's.
import * as crypto from "node:crypto";
import { readFileSync } from "node:fs";
import { createRequire } from "node:module";
import { compileFunction } from "node:vm";
import type { Random } from "./random";
import type { Machine } from "./scheduler";

const resolveInternal = (name: string) =>
  createRequire(import.meta.url).resolve(`#internal/${name}`);

function loadCopy() {
  const host = {} as { machine: Machine; random: Random; timers: unknown[] };
  const setTimer = (repeats: boolean) => (run: () => void, ms: number) => {
    const timer = host.machine.setTimer(run, ms, repeats);
    host.timers.push(timer);
    return timer;
  };
  const timersPath = resolveInternal("util/timers");
  const timers = {
    ...createRequire(timersPath)(timersPath),
    setTimeout: setTimer(false),
    setInterval: setTimer(true),
    clearTimeout: (timer: unknown) => host.machine.clearTimer(timer),
    clearInterval: (timer: unknown) => host.machine.clearTimer(timer),
    setImmediate: (run: () => void) => host.machine.setImmediate(run),
  };
  const modules = new Map<string, object>([
    [timersPath, timers],
    [resolveInternal("util/clock"), { clockMs: () => host.machine.clock }],
    ["node:crypto", { ...crypto, randomBytes: (count: number) => host.random.bytes(count) }],
  ]);
  const math = Object.create(Math, { random: { value: () => host.random.fraction() } });

  function load(path: string) {
    const exports = {};
    modules.set(path, exports);
    const real = createRequire(path);
    const require = (name: string) =>
      name.startsWith(".")
        ? (modules.get(real.resolve(name)) ?? load(real.resolve(name)))
        : (modules.get(name) ?? real(name));
    const source = readFileSync(path, "utf8");
    compileFunction(source, ["exports", "require", "Math"], { filename: path })(
      exports,
      require,
      math,
    );
    return exports;
  }
  const { SessionClient } = load(
    resolveInternal("client/client"),
  ) as typeof import("#internal/client/client");
  const { HeadraceError } = modules.get(resolveInternal("api/errors")) as typeof import("headrace");
  return { host, SessionClient, HeadraceError };
}

export type ClientLibrary = ReturnType<typeof loadCopy>;

/** Loading takes longer than a run, so each run takes over the copies of the last. */
const copies: ClientLibrary[] = [];

export function clientLibrary(index: number, machine: Machine, random: Random) {
  const copy = (copies[index] ??= loadCopy());
  Object.assign(copy.host, { machine, random, timers: [] });
  return copy;
}

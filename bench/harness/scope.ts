import { type ChildProcess, spawn, type SpawnOptions } from "node:child_process";
import { once } from "node:events";
import { join } from "node:path";
import { createInterface } from "node:readline";

/** A program that a contender needs is not installed. */
export class Unavailable extends Error {}

/** The functions that a child process serves, as its parent calls them. */
export type Remote<Api> = {
  [Name in keyof Api]: Api[Name] extends (...args: infer Args) => infer Result
    ? (...args: Args) => Promise<Awaited<Result>>
    : never;
};

export interface Child<Api> {
  pid: number;
  call: Remote<Api>;
  /** Receives what the child passes to `report`. */
  onReport: (value: number) => void;
}

type FromChild = { id: number; result?: unknown; error?: string } | { report: number };
type Pending = Map<number, { resolve(result: unknown): void; reject(error: Error): void }>;

interface Transport {
  send(request: object, done: (error?: Error | null) => void): void;
  listen(onMessage: (message: FromChild) => void): void;
}

/** Made by scripts/setup-python.sh. */
export const PYTHON = "build/venv/bin/python";

function handleOf<Api>(label: string, child: ChildProcess, transport: Transport): Child<Api> {
  const pending: Pending = new Map();
  let lastId = 0;
  const call = (name: string, args: unknown[]): Promise<unknown> =>
    new Promise((resolve, reject) => {
      pending.set(++lastId, { resolve, reject });
      transport.send({ id: lastId, name, args }, (error) => error && reject(error));
    });
  const handle: Child<Api> = {
    pid: child.pid!,
    call: new Proxy({} as Remote<Api>, {
      get:
        (_, name: string) =>
        (...args: unknown[]) =>
          call(name, args),
    }),
    onReport: () => {},
  };
  transport.listen((message) => {
    if ("report" in message) return handle.onReport(message.report);
    if (message.error === undefined) pending.get(message.id)?.resolve(message.result);
    else pending.get(message.id)?.reject(new Error(message.error));
    pending.delete(message.id);
  });
  child.on("exit", () => pending.forEach((call) => call.reject(new Error(`${label} ended`))));
  return handle;
}

const alive = new Set<ChildProcess>();
process.on("exit", () => alive.forEach((child) => child.kill("SIGKILL")));

/** Owns the processes of one workload. */
export class Scope {
  private readonly children: ChildProcess[] = [];
  private readonly cleanUps: (() => unknown)[] = [];

  async spawn(command: string, args: string[], options: SpawnOptions = {}): Promise<ChildProcess> {
    const child = spawn(command, args, options);
    await once(child, "spawn").catch(() => {
      throw new Unavailable(`${command} is not installed`);
    });
    this.children.push(child);
    alive.add(child.on("exit", () => alive.delete(child)));
    return child;
  }

  /** Starts a program, and waits until it prints something that matches. */
  async start(command: string, args: string[], ready: RegExp): Promise<[number, string]> {
    const child = await this.spawn(command, args);
    let output: string | undefined = "";
    return new Promise((resolve, reject) => {
      const read = (data: Buffer): void => {
        if (output === undefined) return;
        const match = ready.exec((output += data.toString()));
        if (!match) return;
        output = undefined;
        resolve([child.pid!, match[1] ?? ""]);
      };
      child.stdout!.on("data", read);
      child.stderr!.on("data", read);
      child.on("exit", () => reject(new Error(`${command} ended early:\n${output}`)));
    });
  }

  /** Starts a Node process on a module of bench/processes that calls `serveToParent`. */
  async fork<Api>(module: string, env: NodeJS.ProcessEnv = {}): Promise<Child<Api>> {
    const flags = process.env.BENCH_NODE_FLAGS?.split(" ") ?? [];
    const child = await this.spawn(
      process.execPath,
      [...flags, join(__dirname, "../processes", module)],
      {
        stdio: ["ignore", 2, 2, "ipc"],
        serialization: "advanced",
        env: { ...process.env, ...env },
      },
    );
    return handleOf(module, child, {
      send: (request, done) => child.send(request, done),
      listen: (onMessage) => child.on("message", onMessage),
    });
  }

  /** Starts a Python script that speaks as `serveToParent` does, in lines of JSON. */
  async python<Api>(script: string): Promise<Child<Api>> {
    const child = await this.spawn(PYTHON, [script], { stdio: ["pipe", "pipe", 2] });
    // A failed write is also reported to its own callback.
    child.stdin!.on("error", () => {});
    const lines = createInterface({ input: child.stdout! });
    return handleOf(script, child, {
      send: (request, done) => child.stdin!.write(`${JSON.stringify(request)}\n`, done),
      listen: (onMessage) => lines.on("line", (line) => onMessage(JSON.parse(line) as FromChild)),
    });
  }

  /** Sends the signal to one of its processes, and waits for that one's end. */
  async signal(pid: number, signal: NodeJS.Signals): Promise<void> {
    const child = this.children.find((each) => each.pid === pid && alive.has(each));
    if (child?.kill(signal)) await once(child, "exit");
  }

  /** Runs after the processes have ended. */
  defer(cleanUp: () => unknown): void {
    this.cleanUps.push(cleanUp);
  }

  /** Ends clients before their servers, so that they do not report an outage. */
  async end(): Promise<void> {
    for (const child of this.children.splice(0).reverse()) {
      if (!alive.has(child)) continue;
      if (child.connected) child.disconnect();
      else child.kill("SIGKILL");
      const killTimer = setTimeout(() => child.kill("SIGKILL"), 5000);
      await once(child, "exit");
      clearTimeout(killTimer);
    }
    for (const cleanUp of this.cleanUps.splice(0)) await cleanUp();
  }
}

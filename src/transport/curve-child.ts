import { type ChildProcess, fork } from "node:child_process";
import { join } from "node:path";
import { type Address, formatAddress } from "../util/address";
import { type ErrorCode, HeadraceError } from "../api/errors";
import type { Connection, ConnectionListener, Transport } from "./transport";
import type { ClientSecurity } from "../api/client";

export type ToChild =
  | { kind: "open"; id: number; address: Address; security: ClientSecurity }
  | { kind: "frame"; id: number; frame: Buffer }
  | { kind: "close"; id: number };

export type FromChild =
  | { kind: "frame"; id: number; frame: Buffer }
  | { kind: "down"; id: number; code: ErrorCode; message: string };

/** One child process for all of a thread's connections. It ends when the thread does. */
class CurveChild {
  ended = false;
  private readonly child: ChildProcess;
  private readonly listeners = new Map<number, ConnectionListener>();
  private lastId = 0;

  constructor() {
    this.child = fork(join(__dirname, "curve-child-main.js"), {
      execArgv: [],
      serialization: "advanced",
      stdio: ["ignore", "ignore", "ignore", "ipc"],
    });
    this.child.on("message", (message: FromChild) => this.receive(message));
    this.child.on("error", (error) => this.end(error.message));
    this.child.on("disconnect", () => this.end("it ended"));
    // An open client has a timer, which keeps the thread alive.
    this.child.unref();
    this.child.channel?.unref();
  }

  open(address: Address, security: ClientSecurity, listener: ConnectionListener): Connection {
    const id = ++this.lastId;
    this.listeners.set(id, listener);
    this.sendToChild({ kind: "open", id, address, security });
    return {
      send: (frame) => this.sendToChild({ kind: "frame", id, frame }),
      close: () => {
        if (this.listeners.delete(id)) this.sendToChild({ kind: "close", id });
      },
    };
  }

  private sendToChild(message: ToChild): void {
    if (this.child.connected) this.child.send(message);
  }

  private receive(message: FromChild): void {
    const listener = this.listeners.get(message.id);
    if (message.kind === "frame") listener?.frame(message.frame);
    else listener?.down(new HeadraceError(message.code, message.message));
  }

  private end(reason: string): void {
    this.ended = true;
    if (this.child.connected) this.child.disconnect();
    const message = `the process that holds this thread's sockets failed: ${reason}`;
    for (const id of [...this.listeners.keys()]) {
      this.receive({ kind: "down", id, code: "UNREACHABLE", message });
    }
  }
}

let curveChild: CurveChild | undefined;

/**
 * For connections with keys, in a worker thread. zeromq.js aborts the whole process if a thread
 * that uses it is terminated, so it runs in a child process instead.
 */
export function curveChildTransport(address: Address, security: ClientSecurity): Transport {
  return {
    name: formatAddress(address),
    remote: true,
    open(listener) {
      if (!curveChild || curveChild.ended) curveChild = new CurveChild();
      return curveChild.open(address, security, listener);
    },
  };
}

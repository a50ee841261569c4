import { type ChildProcess, spawn } from "node:child_process";
import { join } from "node:path";
import { type Address, formatAddress } from "../util/address";
import { type ErrorCode, HeadraceError } from "../api/errors";
import { packageRoot } from "../util/installed-package";
import type { Connection, ConnectionListener, Transport } from "./transport";
import type { ClientSecurity } from "../api/client";

/** zeromq.js crashes these runtimes. */
export const FOREIGN_RUNTIME = ["Bun", "Deno"].find(
  (name) => name.toLowerCase() in process.versions,
);

/** Only JSON passes between Node and another runtime, so there a frame is base64. */
type SentFrame = Buffer | string;
export type Serialization = "advanced" | "json";
const SERIALIZATION: Serialization = FOREIGN_RUNTIME ? "json" : "advanced";

export function encodeFrame(frame: Buffer, serialization: Serialization): SentFrame {
  return serialization === "json" ? frame.toString("base64") : frame;
}

export function decodeFrame(frame: SentFrame): Buffer {
  return typeof frame === "string" ? Buffer.from(frame, "base64") : frame;
}

export function needsNode(): HeadraceError {
  return new HeadraceError(
    "INVALID_OPTION",
    `In ${FOREIGN_RUNTIME}, a client with keys needs Node.js for its sockets, and there is none ` +
      "on the PATH. Install Node.js, or connect without keys over ipc or loopback.",
  );
}

export type ToChild =
  | { kind: "open"; id: number; address: Address; security: ClientSecurity }
  | { kind: "frame"; id: number; frame: SentFrame }
  | { kind: "close"; id: number };

export type FromChild =
  | { kind: "frame"; id: number; frame: SentFrame }
  | { kind: "down"; id: number; code: ErrorCode; message: string };

function childFailure(reason: string): HeadraceError {
  const message = `the process that holds this thread's sockets failed: ${reason}`;
  return new HeadraceError("UNREACHABLE", message);
}

/** One child process for all of a thread's connections. It ends when the thread does. */
class CurveChild {
  ended = false;
  private readonly child: ChildProcess;
  private readonly listeners = new Map<number, ConnectionListener>();
  private lastId = 0;

  constructor() {
    const root = packageRoot(`A client with keys in ${FOREIGN_RUNTIME ?? "a worker thread"}`);
    const args = [join(root, "dist/transport/curve-child-main.js"), SERIALIZATION];
    this.child = spawn(FOREIGN_RUNTIME ? "node" : process.execPath, args, {
      serialization: SERIALIZATION,
      windowsHide: true,
      stdio: ["ignore", "ignore", "ignore", "ipc"],
    });
    this.child.on("message", (message: FromChild) => this.receive(message));
    this.child.on("error", (error: NodeJS.ErrnoException) => {
      const lacksNode = FOREIGN_RUNTIME && error.code === "ENOENT";
      this.end(lacksNode ? needsNode() : childFailure(error.message));
    });
    this.child.on("disconnect", () => this.end(childFailure("it ended")));
    // An open client has a timer, which keeps the thread alive.
    this.child.unref();
    this.child.channel?.unref?.();
  }

  open(address: Address, security: ClientSecurity, listener: ConnectionListener): Connection {
    const id = ++this.lastId;
    this.listeners.set(id, listener);
    this.sendToChild({ kind: "open", id, address, security });
    return {
      send: (frame) =>
        this.sendToChild({ kind: "frame", id, frame: encodeFrame(frame, SERIALIZATION) }),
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
    if (message.kind === "frame") listener?.frame(decodeFrame(message.frame));
    else listener?.down(new HeadraceError(message.code, message.message));
  }

  private end({ code, message }: HeadraceError): void {
    this.ended = true;
    if (this.child.connected) this.child.disconnect();
    for (const id of [...this.listeners.keys()]) {
      this.receive({ kind: "down", id, code, message });
    }
  }
}

let curveChild: CurveChild | undefined;

/**
 * For connections with keys, in a worker thread or another runtime. zeromq.js aborts the whole
 * process if a thread that uses it is terminated, so it runs in a child process instead.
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

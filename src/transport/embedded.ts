import type { Connection, ConnectionListener, Transport } from "./transport";
import { HeadraceError } from "../api/errors";
import { NO_BYTES } from "../wire/schema";

/** Carries the same batches as a socket would, through the addon's queues. */
export class EmbeddedTransport implements Transport {
  readonly name = "this process";
  readonly remote = false;
  private readonly listeners = new Map<number, ConnectionListener>();
  private lastPort = 0;

  constructor(private readonly submit: (port: number, frame: Uint8Array) => void) {}

  open(listener: ConnectionListener): Connection {
    const port = (this.lastPort = (this.lastPort + 1) >>> 0);
    this.listeners.set(port, listener);
    return {
      send: (frame) => this.submit(port, frame),
      close: () => {
        if (this.listeners.delete(port)) this.submit(port, NO_BYTES);
      },
    };
  }

  receive(portsAndFrames: (number | Buffer)[]): void {
    for (let index = 0; index < portsAndFrames.length; index += 2) {
      this.listeners
        .get(portsAndFrames[index] as number)
        ?.frame(portsAndFrames[index + 1] as Buffer);
    }
  }

  /** The broker's thread has ended. */
  end(reason: string): void {
    for (const listener of this.listeners.values())
      listener.down(new HeadraceError("CLOSED", reason));
  }
}

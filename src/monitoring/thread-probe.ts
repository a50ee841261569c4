import { setTimeout as sleep } from "node:timers/promises";
import { messageOf } from "../api/errors";
import type { Connection, ConnectionListener, Transport } from "../transport/transport";

/** Above kMaxInPlaceBytes in native/server/server.cpp. */
const PADDED_BYTES = 4096;
const STALL_MS = 2000;
const STEP_MS = 250;

/**
 * An embedded transport that can tell whether the broker's thread runs. The host's thread serves a
 * small frame itself, so a probe's frames are padded to a size that only the broker's thread takes.
 */
export class ThreadProbe implements Transport {
  readonly name: string;
  readonly remote = false;
  private pending: Promise<string | undefined> | undefined;

  constructor(private readonly embedded: Transport) {
    this.name = embedded.name;
  }

  open(listener: ConnectionListener): Connection {
    const connection = this.embedded.open(listener);
    return {
      send: (frame) =>
        connection.send(
          this.pending ? Buffer.concat([frame], Math.max(frame.length, PADDED_BYTES)) : frame,
        ),
      close: () => connection.close(),
    };
  }

  /** What is wrong, if anything. `ask` is a query by a client of this transport. */
  problem(ask: () => Promise<unknown>): Promise<string | undefined> {
    // `pending` is set before anything is asked.
    return (this.pending ??= Promise.resolve()
      .then(() => problemWith(ask()))
      .finally(() => (this.pending = undefined)));
  }
}

async function problemWith(answer: Promise<unknown>): Promise<string | undefined> {
  const done = new AbortController();
  try {
    return await Promise.race([answer.then(() => undefined), stall(done.signal)]);
  } catch (error) {
    return `The broker's thread did not answer: ${messageOf(error)}`;
  } finally {
    done.abort();
  }
}

/** Counted in steps and not by the clock, so that a blocked event loop is not taken for a stall. */
async function stall(signal: AbortSignal): Promise<string> {
  for (let ms = 0; ms < STALL_MS; ms += STEP_MS) await sleep(STEP_MS, undefined, { signal });
  return `The broker's thread did not answer in ${STALL_MS} ms.`;
}

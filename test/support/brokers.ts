import { Broker, type BrokerOptions, type ClientOptions, connect } from "headrace";
import { expect, onTestFinished, vi } from "vitest";

export type TransportName = "tcp" | "embedded";
/** The run over libzmq need not repeat what has no socket. */
export const TRANSPORTS: readonly TransportName[] =
  process.env.HEADRACE_TCP_SERVER === "libzmq" ? ["tcp"] : ["tcp", "embedded"];

/** Closes a handle when the test ends. A test that cares about losses calls `close` itself. */
export function closing<Handle extends { close(options?: object): Promise<void> }>(handle: Handle) {
  onTestFinished(() => handle.close({ timeoutMs: 200 }).catch(() => {}));
  return handle;
}

/** A broker on a free loopback port, and a way to make clients of it. All end with the test. */
export async function startBroker(transport: TransportName = "tcp", options: BrokerOptions = {}) {
  const broker = closing(await Broker.start({ listen: ["tcp://127.0.0.1:0"], ...options }));
  const url = broker.endpoints[0];
  const client = async (clientOptions?: ClientOptions) =>
    closing(
      await (transport === "tcp" ? connect(url, clientOptions) : broker.connect(clientOptions)),
    );
  return { broker, url, client };
}

/** Waits for a condition, and fails with the last failure of `check` if it never comes. */
export function eventually<Result>(check: () => Result | Promise<Result>, timeout = 30_000) {
  return vi.waitFor(check, { timeout: timeout * Number(process.env.SLOWDOWN ?? 1), interval: 10 });
}

export async function expectCountersToAddUp(source: Pick<Broker, "stats">) {
  const { accepted, queued, inFlight, consumed, expired, dropped, purged } = await source.stats();
  expect(queued + inFlight + consumed + expired + dropped + purged).toBe(accepted);
}

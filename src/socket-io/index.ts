import type { Adapter } from "socket.io-adapter";
import type { Client } from "../api/client";
import { HeadraceError } from "../api/errors";
import { milliseconds, name, object, parseOptions, satisfying } from "../util/checks";
import { HeadraceAdapter, type Namespace } from "./adapter";
import { Hub } from "./hub";
import { reporter } from "./reporter";

/** The options of `createAdapter`. */
export interface AdapterOptions {
  /**
   * Servers with the same key work together. It is a name of up to 128 bytes, with no `!` or `#`.
   * @defaultValue `"socket.io"`
   */
  key?: string;
  /**
   * Milliseconds that `fetchSockets` and `serverSideEmit` wait for answers. `io.timeout(ms).fetchSockets()`
   * overrides it.
   * @defaultValue 5,000
   */
  requestsTimeout?: number;
  /**
   * Called with each error in sending or handling a message.
   * @defaultValue a process warning, at most once a second
   */
  onError?: (error: Error) => void;
}

const adapterOptions = object({
  key: name
    .refine((key) => !/[!#]/.test(key), "expected no `!` and no `#`")
    .refine((key) => Buffer.byteLength(key) <= 128, "expected at most 128 bytes")
    .default("socket.io"),
  requestsTimeout: milliseconds(1).default(5000),
  onError: satisfying<(error: Error) => void>(
    (value) => typeof value === "function",
    "expected a function",
  ).optional(),
});

/** Makes the argument for `io.adapter()`. The client stays yours to use and to close. */
export function createAdapter<Channels>(
  client: Client<Channels>,
  options?: AdapterOptions,
): (namespace: unknown) => Adapter {
  if (typeof (client as Partial<Client> | undefined)?.groupSend !== "function") {
    throw new HeadraceError(
      "INVALID_OPTION",
      "createAdapter() needs one Headrace client: the result of `await connect()`.",
    );
  }
  const { key, requestsTimeout, onError } = parseOptions(adapterOptions, options, "createAdapter");
  const report = reporter(onError);
  const hubs = new WeakMap<object, Hub>();

  // Socket.IO calls this with `new`, which an arrow function does not allow.
  return function (namespace) {
    const { server } = namespace as Namespace;
    const hub = hubs.get(server) ?? new Hub(client, key, report);
    hubs.set(server, hub);
    return new HeadraceAdapter(namespace as Namespace, hub, requestsTimeout);
  };
}

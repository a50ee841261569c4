import type { Deserializer, Serializer, Transport } from "@nestjs/microservices";
import type { ConnectOptions } from "../api/client";
import { milliseconds, object, satisfying, wholeNumber } from "../util/checks";
import { nameProblem } from "../util/names";

/** The options of a `HeadraceClient`. `timeoutMs` and `security` are those of `connect`. */
export interface HeadraceClientOptions extends Pick<ConnectOptions, "timeoutMs" | "security"> {
  /** The broker's address. Its default is that of `connect`. */
  url?: string;
  /** Starts every name at the broker. Apps with the same prefix work together. Default "nestjs". */
  prefix?: string;
  /** Changes each packet that is sent. Bytes travel as they are, and anything else as JSON. */
  serializer?: Serializer;
  /** Changes each packet that arrives. */
  deserializer?: Deserializer;
}

/** The options of a `HeadraceServer`. */
export interface HeadraceServerOptions extends HeadraceClientOptions {
  /** Servers with the same queue share its events, and one that fails is tried again. */
  queue?: string;
  /** How many events are handled at once. The default is 64 for each queue, and 1,000 without one. */
  concurrency?: number;
  /** How many milliseconds `close` waits for running handlers. Default 10,000. */
  gracePeriod?: number;
  /** How patterns match: as Redis's globs if true, as NATS's subjects if "nats", else exactly. */
  wildcards?: boolean | "nats";
  /** Leaves out the handlers that name another transport. By default the server takes them all. */
  transportId?: Transport | symbol;
}

/** What `status` emits. */
export type HeadraceStatus = "connected" | "reconnecting" | "disconnected";

/** What `on` listens to. */
export type HeadraceEvents = {
  /** The first connection is made. */
  connect: () => void;
  /** The connection broke, and is being made again. */
  disconnect: (cause: Error) => void;
  /** It is back. `resumed` is false after a long break or a restart of the broker. */
  reconnect: (details: { resumed: boolean }) => void;
  /** It was closed. */
  close: () => void;
  /** A failure that no caller hears of, such as an event handler's. It is logged too. */
  error: (error: Error) => void;
};

const MAX_PART_BYTES = 64;

function withMethod<Value>(method: string): ReturnType<typeof satisfying<Value>> {
  return satisfying<Value>(
    (given) => typeof (given as Record<string, unknown> | null)?.[method] === "function",
    `expected an object with a ${method} method`,
  );
}

const part = satisfying<string>(
  (given) =>
    typeof given === "string" &&
    !nameProblem(given) &&
    !given.includes("!") &&
    Buffer.byteLength(given) <= MAX_PART_BYTES,
  `expected a name of 1 to ${MAX_PART_BYTES} bytes, with no \`*\` or \`!\``,
);

const shared = {
  url: satisfying<string>((given) => typeof given === "string", "expected string").optional(),
  prefix: part.default("nestjs"),
  timeoutMs: milliseconds(1).optional(),
  // `connect` checks it.
  security: satisfying<ConnectOptions["security"]>(() => true, "").optional(),
  serializer: withMethod<Serializer>("serialize").optional(),
  deserializer: withMethod<Deserializer>("deserialize").optional(),
};

/** @internal */
export const clientOptions = object(shared);

/** @internal */
export const serverOptions = object({
  ...shared,
  queue: part.optional(),
  concurrency: wholeNumber(1, 1_000_000).optional(),
  gracePeriod: milliseconds(0).default(10_000),
  wildcards: satisfying<boolean | "nats">(
    (given) => typeof given === "boolean" || given === "nats",
    'expected true, false or "nats"',
  ).optional(),
  transportId: satisfying<Transport | symbol>(
    (given) => typeof given === "number" || typeof given === "symbol",
    "expected a Transport or a symbol",
  ).optional(),
});

/** @internal */
export const handlerExtras = object({ queue: part.optional() });

import { join } from "node:path";
import type { BrokerOptions } from "../api/broker";
import type { SharedBroker, SharedBrokerOptions } from "../api/shared-broker";
import { brokerLacksDescriptors } from "../util/descriptors";
import { findModule, notInstalled, packageRoot, requireFrom } from "../util/installed-package";
import type * as Real from "./broker";

/** Next.js bundles a copy of this file for each of its parts, and only one may have loaded the class. */
const BRAND = Symbol.for("headrace.Broker");

let loaded: typeof Real | undefined;

function load(): typeof Real {
  if (loaded) return loaded;
  try {
    const path = findModule(join(packageRoot("A broker"), "dist/broker/broker.js"));
    // A tracer may have copied only part of the package.
    if (!path) throw notInstalled("A broker", "headrace");
    loaded = requireFrom()(path) as typeof Real;
  } catch (error) {
    throw brokerLacksDescriptors(error) ?? error;
  }
  Object.defineProperty(loaded.Broker.prototype, BRAND, { value: true });
  return loaded;
}

/** A broker on a thread of its own. Its queues end with it, unless it has a `dataDir`. */
export type Broker = Real.Broker;

type Statics = Omit<typeof Real.Broker, "prototype"> &
  Pick<CallableFunction, typeof Symbol.hasInstance>;

const statics: Statics = {
  async start(options?: BrokerOptions): Promise<Real.Broker> {
    return load().Broker.start(options);
  },

  async startOrJoin(options: SharedBrokerOptions): Promise<SharedBroker> {
    return load().Broker.startOrJoin(options);
  },

  [Symbol.hasInstance](value: unknown): boolean {
    return typeof value === "object" && value !== null && BRAND in value;
  },
};

/** A broker on a thread of its own. Its code is loaded when the first one starts. */
// Bound, because that leaves out the fixed `prototype` of a class. Tracers and tests patch the real one.
export const Broker = Object.defineProperties(class {}.bind(undefined), {
  ...Object.getOwnPropertyDescriptors(statics),
  name: { value: "Broker" },
  prototype: { get: () => load().Broker.prototype },
}) as unknown as typeof Real.Broker;

/** Never called: it shows file tracers what `load` loads, as `traceClientFiles` does. */
export function traceBrokerFiles(): string[] {
  return [
    require.resolve("./broker"),
    // A tracer skips these if they are not installed.
    require.resolve("@nats-io/transport-node"),
    require.resolve("@nats-io/jetstream"),
  ];
}

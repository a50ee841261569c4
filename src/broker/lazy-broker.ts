import { join } from "node:path";
import type { BrokerOptions } from "../api/broker";
import type { SharedBroker, SharedBrokerOptions } from "../api/shared-broker";
import { brokerLacksDescriptors } from "../util/descriptors";
import { packageRoot, requireFrom } from "../util/installed-package";
import type * as Real from "./broker";

let loaded: typeof Real | undefined;

function load(): typeof Real {
  try {
    loaded ??= requireFrom()(join(packageRoot("A broker"), "dist/broker/broker.js")) as typeof Real;
  } catch (error) {
    throw brokerLacksDescriptors(error) ?? error;
  }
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
    return loaded !== undefined && value instanceof loaded.Broker;
  },
};

/** A broker on a thread of its own. Its code is loaded when the first one starts. */
// Bound, because that leaves out the fixed `prototype` of a class. Tracers and tests patch the real one.
export const Broker = Object.defineProperties(class {}.bind(undefined), {
  ...Object.getOwnPropertyDescriptors(statics),
  name: { value: "Broker" },
  prototype: { get: () => load().Broker.prototype },
}) as unknown as typeof Real.Broker;

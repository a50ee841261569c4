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

/** A broker on a thread of its own. Its code is loaded when the first one starts. */
export const Broker = class Broker {
  static async start(options?: BrokerOptions): Promise<Real.Broker> {
    return load().Broker.start(options);
  }

  static async startOrJoin(options: SharedBrokerOptions): Promise<SharedBroker> {
    return load().Broker.startOrJoin(options);
  }

  static [Symbol.hasInstance](value: unknown): boolean {
    return loaded !== undefined && value instanceof loaded.Broker;
  }
} satisfies Record<keyof typeof Real.Broker, unknown> as unknown as typeof Real.Broker;

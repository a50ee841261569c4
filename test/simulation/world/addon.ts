// What native/test/addon builds.
import { createRequire } from "node:module";

export const { SimulatedBroker, SimulatedDisk } = createRequire(import.meta.url)(
  "../../../build/addon/Release/simulated_broker.node",
);

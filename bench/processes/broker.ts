import { Broker, type BrokerOptions } from "headrace";
import { serveToParent } from "../harness/child";

const api = {
  async start(options: BrokerOptions): Promise<string> {
    const broker = await Broker.start({ listen: ["tcp://127.0.0.1:0"], ...options });
    return broker.endpoints[0]!;
  },
};

export type BrokerProcess = typeof api;
serveToParent(api);

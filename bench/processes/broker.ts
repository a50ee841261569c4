import { Broker, type BrokerOptions } from "headrace";
import { serveToParent } from "../harness/child";

const api = {
  async start(options: BrokerOptions): Promise<{ url: string; startMs: number }> {
    const start = performance.now();
    const broker = await Broker.start(options);
    return { url: broker.endpoints[0]!, startMs: performance.now() - start };
  },
};

export type BrokerProcess = typeof api;
serveToParent(api);

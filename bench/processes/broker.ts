import { Broker, type BrokerOptions } from "headrace";
import { serveToParent } from "../harness/child";

let broker: Broker;

const api = {
  async start(options: BrokerOptions): Promise<{ url: string; startMs: number }> {
    const start = performance.now();
    broker = await Broker.start(options);
    return { url: broker.endpoints[0]!, startMs: performance.now() - start };
  },

  close: (): Promise<void> => broker.close(),
};

export type BrokerProcess = typeof api;
serveToParent(api);

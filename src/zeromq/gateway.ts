import type { ZeromqSocketOptions } from "../api/broker";
import type { Extension, ExtensionHost } from "../api/extension";
import type { BrokerStats } from "../api/stats";
import { quote } from "../util/names";
import { addressOf } from "./address";
import { GatewaySocket, type Limits } from "./socket";
import { Tally } from "./tally";

/** The same as a client's. */
const CLOSE_TIMEOUT_MS = 5000;

/** The sockets of the `zeromq` option, translated into calls on embedded clients. */
export class Gateway implements Extension {
  readonly endpoints: string[] = [];
  private readonly sockets: GatewaySocket[] = [];
  private readonly counts = { connections: 0, received: 0, sent: 0, dropped: 0, refused: 0 };

  static async start(
    host: ExtensionHost,
    sockets: readonly ZeromqSocketOptions[],
    settings: Limits & { insecure: boolean; maxOutboxBytes: number },
  ): Promise<Gateway> {
    // A bad address is found before any socket takes a message.
    const addresses = await Promise.all(sockets.map((each) => addressOf(each, settings.insecure)));
    const gateway = new Gateway();
    try {
      for (const [at, options] of sockets.entries()) {
        const client = await host.connect();
        const label = `The ZeroMQ ${options.socket} socket for ${quote(options.name)}`;
        const tally = new Tally(gateway.counts, host, label);
        const { maxOutboxBytes } = settings;
        const socket = new GatewaySocket({ client, options, tally, maxOutboxBytes }, settings);
        gateway.sockets.push(socket);
        gateway.endpoints.push(await socket.open(addresses[at]!, host.onPath));
      }
    } catch (error) {
      await gateway.close({}).catch(() => {});
      throw error;
    }
    return gateway;
  }

  stats(): Pick<BrokerStats, "zeromq"> {
    return { zeromq: { ...this.counts } };
  }

  async close({ timeoutMs = CLOSE_TIMEOUT_MS }: { timeoutMs?: number }): Promise<void> {
    const outcomes = await Promise.allSettled(this.sockets.map((each) => each.close(timeoutMs)));
    for (const outcome of outcomes) if (outcome.status === "rejected") throw outcome.reason;
  }
}

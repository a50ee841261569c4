import { isMainThread } from "node:worker_threads";
import type { AnyChannels } from "../api/channel-map";
import type { Client, ClientSecurity, ConnectOptions } from "../api/client";
import { curveTransport } from "../transport/curve";
import { curveChildTransport, FOREIGN_RUNTIME } from "../transport/curve-child";
import { plainTransport } from "../transport/plain";
import type { Transport } from "../transport/transport";
import { type Address, DEFAULT_URL, malformedAddress, parseAddress } from "../util/address";
import { parseOptions } from "../util/checks";
import { SessionClient } from "./client";
import { connectOptions } from "./options";

function transportFor(address: Address, security: ClientSecurity | undefined): Transport {
  if (!security) return plainTransport(address);
  if (isMainThread && !FOREIGN_RUNTIME) return curveTransport(address, security);
  return curveChildTransport(address, security);
}

/** Connects to a broker. Rejects with `UNREACHABLE` if none answers within `timeoutMs`. */
export async function connect<Channels = AnyChannels>(
  url: string = DEFAULT_URL,
  options?: ConnectOptions,
): Promise<Client<Channels>> {
  const address = parseAddress(url);
  if (address.scheme === "tcp" && address.port === 0) {
    throw malformedAddress(url, "port 0 is only for listening, so use one of broker.endpoints");
  }
  const { timeoutMs, int64, security } = parseOptions(connectOptions, options, "connect");
  const client = await SessionClient.open(transportFor(address, security), {
    timeoutMs,
    bodyFormat: int64,
  });
  return client.typed();
}

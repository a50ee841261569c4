import { DEFAULT_URL, malformedAddress, parseAddress } from "../address";
import { parseOptions } from "../validation";
import { SessionClient } from "./client";
import { connectOptions } from "./options";
import type { AnyChannels, Client, ConnectOptions } from "./types";
import { zeromqTransport } from "./zeromq-transport";

/** Connects to a broker. Rejects with `UNREACHABLE` if none answers within `timeoutMs`. */
export async function connect<Channels = AnyChannels>(
  url: string = DEFAULT_URL,
  options?: ConnectOptions,
): Promise<Client<Channels>> {
  const address = parseAddress(url);
  if (address.scheme === "tcp" && address.port === 0) {
    throw malformedAddress(url, "port 0 is only for listening, so use one of broker.endpoints");
  }
  const { timeoutMs, security } = parseOptions(connectOptions, options, "connect");
  const client = await SessionClient.open(zeromqTransport(address, security), { timeoutMs });
  return client.typed();
}

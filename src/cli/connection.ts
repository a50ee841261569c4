import { DEFAULT_URL, parseAddress } from "../util/address";
import { connect } from "../client/connect";
import { connectOptions } from "../client/options";
import type { Client, ConnectOptions } from "../api/client";
import type { Values } from "./config-file";
import { from, InputError } from "./failure";
import { isObject, Settings } from "./settings";
import { CLIENT_SETTINGS } from "./settings-table";

/** Where and how the flags and variables say to connect. */
export function connectionOf(flags: object): { url: string; options: ConnectOptions } {
  const settings = new Settings(CLIENT_SETTINGS, flags as Values);
  const given: Values = { timeoutMs: 2000, ...settings.values };
  const { url = DEFAULT_URL, ...options } = given;
  from(settings.originOf(["url"]) ?? "--url", () => parseAddress(url));
  const { security } = options;
  if (isObject(security) && !(security.serverKey && security.publicKey && security.secretKey)) {
    throw new InputError("Keys need both --server-key and --key-file, or their variables.");
  }
  settings.validate(connectOptions, options);
  return { url: url as string, options };
}

/** Connects as the flags and variables say, and closes afterwards. */
export async function withClient(
  flags: object,
  use: (client: Client, url: string) => Promise<unknown>,
): Promise<void> {
  const { url, options } = connectionOf(flags);
  const client = await connect(url, options);
  try {
    await use(client, url);
  } catch (error) {
    // The first failure is the cause.
    await client.close().catch(() => {});
    throw error;
  }
  await client.close();
}

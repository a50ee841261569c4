import { encodeName, quote } from "../util/names";
import { withClient } from "./connection";
import { log, print } from "./terminal";

interface Flags {
  json?: boolean;
}

function setPaused(channel: string, paused: boolean, flags: Flags): Promise<void> {
  encodeName(channel);
  return withClient(flags, async (client) => {
    const { channels } = await client.listChannels({ match: channel });
    await (paused ? client.pause(channel) : client.resume(channel));
    const summary = `${paused ? "Paused" : "Resumed"} ${quote(channel)}.`;
    await print([flags.json ? JSON.stringify({ paused }) : summary]);
    // Any name succeeds, so a mistyped one would pass unnoticed.
    if (channels.length === 0)
      log(`check the name: ${quote(channel)} was empty and unused, or this key may not see it.`);
  });
}

export const pause = (channel: string, flags: Flags): Promise<void> =>
  setPaused(channel, true, flags);
export const resume = (channel: string, flags: Flags): Promise<void> =>
  setPaused(channel, false, flags);

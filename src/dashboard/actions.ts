import type { Client } from "../api/client";
import type { ActionResult } from "./answers";
import { findChannel } from "./listings";
import { Refusal } from "./refusal";
import type { Source } from "./source";

async function countMovable(client: Client, channel: string): Promise<number> {
  const row = await findChannel(client, channel);
  return row ? row.depth - row.inFlight : 0;
}

/** All that the dashboard can change. A channel takes one action at a time. */
export class Actions {
  private readonly busyChannels = new Set<string>();

  constructor(private readonly source: Source) {}

  purge(channel: string): Promise<ActionResult> {
    return this.run(channel, async (client) => ({ count: await client.purge(channel) }));
  }

  redrive(channel: string): Promise<ActionResult> {
    return this.run(channel, async (client) => {
      const before = await countMovable(client, channel);
      const count = await client.redrive(channel);
      // The count must be told even if the broker has gone since.
      const after = await countMovable(client, channel).catch(() => Infinity);
      // Neither what a consumer took meanwhile nor what has failed again was left behind.
      return { count, left: Math.max(0, Math.min(before - count, after)) };
    });
  }

  private async run(
    channel: string,
    action: (client: Client) => Promise<ActionResult>,
  ): Promise<ActionResult> {
    if (this.busyChannels.has(channel))
      throw new Refusal(409, "A purge or redrive of this channel is still running.");
    this.busyChannels.add(channel);
    try {
      return await action(this.source.client());
    } finally {
      this.busyChannels.delete(channel);
    }
  }
}

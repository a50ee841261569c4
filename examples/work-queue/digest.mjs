import { Cron } from "croner";

/**
 * A repeating job: each run queues the next. Every process queues it too as it starts, and the key
 * makes one job of them all. A slot that passes while the service is down runs late.
 * @param {import("./service.mjs").Client} client
 * @param {string} pattern
 */
export async function repeatDigest(client, pattern) {
  const cron = new Cron(pattern);

  /** @param {number} time */
  async function queueSlotAfter(time) {
    const slot = cron.nextRun(new Date(time));
    if (!slot) return;
    const delayMs = Math.max(0, slot.getTime() - Date.now());
    await client.send("digest", { slot }, { delayMs, key: slot.toISOString() });
  }

  await queueSlotAfter(Date.now());
  await client.subscribe(
    "digest",
    async ({ body: { slot } }) => {
      await queueSlotAfter(Math.max(slot.getTime(), Date.now()));
      const subject = `Digest of ${slot.toISOString()}`;
      await client.send("mail", { to: "team@example.com", subject }, { key: subject });
    },
    { ack: true },
  );
}

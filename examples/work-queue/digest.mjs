import { Cron } from "croner";

const KEY = "next";

/**
 * A repeating job: each run queues the next, and the key makes one job of what every process sends.
 * A slot that passes while the service is down runs late.
 * @param {import("./service.mjs").Client} client
 * @param {string} pattern
 */
export async function repeatDigest(client, pattern) {
  const cron = new Cron(pattern);

  /** @param {number} time */
  async function queueSlotAfter(time) {
    const slot = cron.nextRun(new Date(time));
    if (!slot) return;
    const delayMs = slot.getTime() - Date.now();
    await client.send("digest", { pattern, slot }, { delayMs, key: KEY, replace: true });
  }

  // The job that waits may be overdue, so only a new pattern replaces it.
  const next = await client.get("digest", KEY);
  if (next?.body.pattern !== pattern) await queueSlotAfter(Date.now());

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

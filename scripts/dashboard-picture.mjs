// Makes docs/dashboard.png from a real broker under the traffic of a small shop. Build first.
// Usage: node scripts/dashboard-picture.mjs [seconds of traffic, default 90] [file]
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import { Broker } from "headrace";
import { launchChromium } from "./chromium.mjs";

const PICTURE = fileURLToPath(new URL("../docs/dashboard.png", import.meta.url));
const [seconds = 90, path = PICTURE] = process.argv.slice(2);
const TICK_MS = 100;

/** For each channel: messages a second at a time in seconds, and how its workers handle them. */
const WORK = {
  "orders.created": { rate: (t) => 420 + 130 * Math.sin(t / 7), workers: 4, takesMs: 150 },
  "search.index": { rate: (t) => 260 + 70 * Math.sin(t / 3), workers: 2, takesMs: 100 },
  "images.resize": {
    rate: (t) => (t % 32 > 12 && t % 32 < 19 ? 520 : 70),
    workers: 3,
    takesMs: 330,
  },
  mail: { rate: () => 90, workers: 2, takesMs: 200, error: "550 No such mailbox" },
  webhooks: { rate: () => 60, workers: 2, takesMs: 300, error: "connect ETIMEDOUT" },
  payments: { rate: () => 35, workers: 2, takesMs: 400 },
  "carts.reminders": { rate: () => 12, workers: 1, takesMs: 20, delayMs: 3_600_000 },
  "reports.nightly": { rate: () => 2, workers: 0 },
};

async function startWorkers(broker) {
  for (const [channel, { workers, takesMs, error }] of Object.entries(WORK)) {
    for (let worker = 0; worker < workers; worker++) {
      const handle = async ({ body }) => {
        await sleep(takesMs * (0.5 + Math.random()));
        if (error && body.id % 197 === 0) throw new Error(error);
      };
      const client = (await broker.connect()).on("warning", () => {});
      await client.subscribe(channel, handle, { ack: true, concurrency: 24, prefetch: 24 });
    }
  }
}

async function produce(client, signal) {
  const start = performance.now();
  for (let id = 1; !signal.aborted; await sleep(TICK_MS)) {
    const time = (performance.now() - start) / 1000;
    for (const [channel, { rate, delayMs }] of Object.entries(WORK)) {
      const count = Math.floor((rate(time) * TICK_MS) / 1000 + Math.random());
      for (let n = 0; n < count; n++)
        client.post(channel, { id: id++, shop: "eu-west", createdAt: new Date() }, { delayMs });
    }
  }
}

const dataDir = mkdtempSync(join(tmpdir(), "headrace-"));
const broker = await Broker.start({
  listen: "tcp://127.0.0.1:0",
  dataDir,
  channels: [{ match: "*", maxDeliveries: 3 }],
  dashboard: { port: 0 },
});
const browser = await launchChromium();
const done = new AbortController();
try {
  const client = await broker.connect();
  for (const group of ["prices", "stock", "alerts"]) await client.groupAdd(group, "search.index");
  await startWorkers(broker);
  void produce(client, done.signal);
  console.log(`Making traffic for ${seconds} s. Watch it at ${broker.dashboardUrl}`);
  await sleep(seconds * 1000);
  const viewport = { width: 1280, height: 940 };
  const page = await browser.newPage({ viewport, deviceScaleFactor: 1.2 });
  await page.goto(broker.dashboardUrl);
  await page.getByRole("link", { name: "mail.failed" }).waitFor();
  await page.getByText("Working").waitFor();
  await page.screenshot({ path });
} finally {
  done.abort();
  await browser.close();
  await broker.close();
  rmSync(dataDir, { recursive: true });
}

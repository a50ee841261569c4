import { Broker, generateKeyPair } from "headrace";
import type { Browser, Page } from "playwright-core";
import { afterAll, beforeAll, expect, onTestFinished, test } from "vitest";
import { launchChromium } from "../../scripts/chromium.mjs";
import { closing, eventually, startBroker } from "../support/brokers";
import { depthOf, failMail, MAIL_RULES, runDashboard, startDashboard } from "../support/dashboard";
import { socketPath } from "../support/faults";

const OPTIONS = { channels: MAIL_RULES, ttlMs: Infinity };

let browser: Browser;
beforeAll(async () => void (browser = await launchChromium()));
afterAll(() => browser.close());

/** A page that must neither throw, break its policy nor reach elsewhere. Its timers can be hurried. */
async function open(url: string, options = {}) {
  const page = await browser.newPage(options);
  const faults: string[] = [];
  const requests: string[] = [];
  page.on("pageerror", (error) => faults.push(error.message));
  page.on(
    "console",
    (line) => /Security Policy|Trusted/.test(line.text()) && faults.push(line.text()),
  );
  page.on("request", (request) => {
    const referer = request.headers().referer ?? "";
    const { origin, pathname } = new URL(url);
    if (!request.url().startsWith(origin) || referer.includes(pathname)) faults.push(request.url());
    requests.push(`${request.method()} ${new URL(request.url()).pathname.slice(pathname.length)}`);
  });
  onTestFinished(async () => {
    await page.close();
    expect(faults).toEqual([]);
  });
  await page.clock.install();
  await page.goto(url);
  return { page, requests };
}

const shows = (page: Page, selector: string, text: string | RegExp) =>
  eventually(async () => {
    const shown = await page.locator(selector).filter({ visible: true }).allInnerTexts();
    expect(shown.join("|")).toMatch(text);
  });
const press = (page: Page, name: string) => page.getByRole("button", { name, exact: true }).click();
const follow = (page: Page, name: string | RegExp) => page.getByRole("link", { name }).click();
const focused = (page: Page) => page.evaluate(() => document.activeElement!.textContent);

test("the overview is live and searchable, and survives reloading and going back", async () => {
  const { url, client } = await startDashboard(OPTIONS);
  const { page } = await open(url);
  await shows(page, "#list-empty", "No channels yet");
  await shows(page, "#state, #storage", /Healthy.*In memory only/s);

  for (let n = 10; n < 40; n++) await client.send(`room.${n}`, n);
  await client.send("room.39", "later", { delayMs: 3_600_000 });
  await client.groupAdd("lobby", "room.10");
  await shows(page, "#depths dd", /^30\|1\|0$/);
  await shows(page, "tbody .name", /^room\.39\|room\.10\|/);
  await press(page, "Next");
  await shows(page, "#list-summary", "26–30 of 30");
  // As when the list has shrunk.
  await page.goto(`${url}#page=9`);
  await page.reload();
  await press(page, "Previous");
  await shows(page, "#list-summary", "1–25 of 30");
  await page.getByRole("searchbox").fill("OM.3");
  await shows(page, "#list-summary", "1–10 of 10");
  await press(page, "Channel");
  await page.reload();
  await shows(page, "tbody .name", /^room\.30\|/);

  await follow(page, "room.39");
  await follow(page, "Delayed");
  await page.reload();
  await shows(page, "#messages li", /^Delayed\sSent .*\sDue in [^|]*'later'$/);
  await page.goBack();
  await page.goBack();
  await shows(page, "#list-summary", "1–10 of 10");
  await page.getByRole("searchbox").fill("");
  await follow(page, /^Groups/);
  await shows(page, "tbody tr", /^lobby\s+1$/);
});

test("failures show their errors, and redrive and purge ask first and run once", async () => {
  const { url, client } = await startDashboard(OPTIONS);
  await failMail(client, [{ to: "a" }, { to: "b" }]);
  const { page, requests } = await open(`${url}#channel=mail&show=failed`);
  await shows(page, "#messages li", /no such user.*to: 'a'.*no such user.*to: 'b'/s);
  await follow(page, "dead");
  await press(page, "Redrive…");
  await press(page, "Cancel");
  await press(page, "Redrive…");
  await page.locator("#confirm").dblclick();
  await shows(page, "#outcome", "Moved 2 messages back.");
  expect(await depthOf(client, "mail")).toBe(2);

  await page.goBack();
  await shows(page, "#figures dd", /^2\|/);
  await press(page, "Purge…");
  await shows(page, "dialog", /mail\s+It holds 2 messages/);
  await page.locator("#confirm").dblclick();
  await shows(page, "#outcome", "Purged 2 messages.");
  expect(requests.filter((line) => line.startsWith("POST"))).toEqual([
    "POST api/redrive",
    "POST api/purge",
  ]);
});

test("names, bodies and errors stay text, in a narrow window and in the dark", async () => {
  const { url, client } = await startDashboard(OPTIONS);
  const markup = "<b id=made>bold</b>";
  const name = `${markup} /../%2e#&+?  \u202e${"long".repeat(40)}`;
  await client.send(name, Buffer.from(markup + "x".repeat(5000)));
  await failMail(client, [{ markup }], `${markup}\x1b${"\n at x".repeat(100)}`);
  const { page } = await open(url, { viewport: { width: 380, height: 700 }, colorScheme: "dark" });
  const expectTidy = async () => {
    expect(await page.locator("#made").count()).toBe(0);
    expect(await page.evaluate(() => document.documentElement.scrollWidth)).toBe(380);
  };
  await shows(page, "tbody .name", name.replace("\u202e", "\\u202e"));
  await expectTidy();
  const background = await page.evaluate(() => getComputedStyle(document.body).backgroundColor);
  expect(Math.max(...background.match(/\d+/g)!.map(Number))).toBeLessThan(50);

  await follow(page, /bold/);
  await shows(page, "#messages li", /<b id=made>bold<\/b>x+\s+Only the start/);
  await press(page, "Purge…");
  await expectTidy();
  await press(page, "Purge");
  await shows(page, "#outcome", "Purged 1 message.");
  await follow(page, "Overview");
  await follow(page, "dead");
  await shows(page, "#messages .error", `${markup}\\u001b`);
  expect((await page.locator("#messages li").boundingBox())!.height).toBeLessThan(700);
  await expectTidy();
});

test("a message shows its key, when it was sent and its last error, as text", async () => {
  const { url, client } = await startDashboard(OPTIONS);
  const markup = "<b id=made>bold</b>";
  await client.send("jobs", 1, { key: `${markup}\u202e${"k".repeat(200)}` });
  await client.subscribe("jobs", (job) => job.nack({ delayMs: 3_600_000, reason: markup }), {
    ack: true,
  });
  const { sentAt } = await eventually(async () => {
    const { messages } = await client.peek("jobs", { state: "delayed" });
    expect(messages).toHaveLength(1);
    return messages[0];
  });
  const { page } = await open(`${url}#channel=jobs`, {
    viewport: { width: 380, height: 700 },
    timezoneId: "UTC",
  });
  await shows(page, "#messages .about", `Key ${markup}\\u202ekkk`);
  await shows(page, "#messages .about", RegExp(`Sent .*, ${sentAt.toJSON().slice(11, 19)}`));
  await shows(page, "#messages .error", markup);
  expect(await page.locator("#made").count()).toBe(0);
  expect(await page.evaluate(() => document.documentElement.scrollWidth)).toBe(380);
});

test("a pause, lanes and what is held back are shown, and a lane stays text", async () => {
  const { url, client } = await startDashboard(OPTIONS);
  const lane = "<b id=made>bold</b>";
  for (let n = 0; n < 1200; n++) client.post("jobs", n, { lane: `${lane}\x1b${n}`, priority: -3 });
  await client.confirm();
  await client.pause("jobs");
  const { page } = await open(url, { viewport: { width: 380, height: 700 } });
  await shows(page, "tbody .badge", "Paused · 1,200 lanes · 1,200 held back");
  expect(await page.evaluate(() => document.documentElement.scrollWidth)).toBe(380);
  await follow(page, "jobs");
  await shows(page, "#figures", /Lanes\s1,200\sHeld back by pause\s1,200\sDeliveries\sPaused/);
  await shows(page, "#messages .about", `Lane ${lane}\\u001b0\nPriority -3\nHeld back by pause`);
  expect(await page.locator("#made").count()).toBe(0);
});

test("names that differ only in what is invisible look different", async () => {
  const { url, client } = await startDashboard(OPTIONS);
  const names = [" ", "a", "a ", "a b", "a\u00a0b", "a\u200d", "a\u{e0020}", "👩‍🚀"];
  for (const name of names) await client.send(name, 1);
  const { page } = await open(url);
  await shows(
    page,
    "tbody .name",
    String.raw`\u0020|a|a\u0020|a b|a\u00a0b|a\u200d|a\udb40\udc20|` + "👩‍🚀",
  );
  await follow(page, "a\\u0020");
  await press(page, "Purge…");
  await shows(page, "#channel-name, #subject", "a\\u0020|a\\u0020");
  await press(page, "Purge");
  await shows(page, "#outcome", "Purged 1 message.");
  expect([await depthOf(client, "a"), await depthOf(client, "a ")]).toEqual([1, 0]);
});

test("it works by keyboard, and polling leaves the focus and the dialog alone", async () => {
  const { url, client } = await startDashboard(OPTIONS);
  for (const channel of ["a", "b"]) await client.send(channel, 1);
  const { page } = await open(url);
  const { keyboard } = page;
  const tabTo = async (text: string) => {
    for (let presses = 0; presses < 20 && (await focused(page)) !== text; presses++)
      await keyboard.press("Tab");
    expect(await focused(page)).toBe(text);
  };
  await shows(page, "tbody .name", "a|b");
  await keyboard.press("/");
  expect(await page.locator("#search:focus").inputValue()).toBe("");
  await tabTo("b");
  await client.send("b", 2);
  await shows(page, "tbody tr", /^a\s+1\s.*\|b\s+2\s/s);
  expect(await focused(page)).toBe("b");

  await keyboard.press("Enter");
  await shows(page, "#channel-name:focus", "b");
  await tabTo("Purge…");
  await keyboard.press("Enter");
  await client.send("b", 3);
  await shows(page, "#figures dd", /^3\|/);
  expect(await focused(page)).toBe("Cancel");
  await keyboard.press("Escape");
  expect(await focused(page)).toBe("Purge…");
  await page.goBack();
  await shows(page, "tbody a:focus", "b");
  expect(await depthOf(client, "b")).toBe(3);
});

test("a hidden tab asks for nothing", async () => {
  const { url } = await startDashboard();
  const { page } = await open(url);
  await shows(page, "#list-empty", "No channels yet");
  // A headless page is never hidden.
  const setHidden = (hidden: boolean) =>
    page.evaluate((value) => {
      Object.defineProperty(document, "hidden", { value, configurable: true });
      const real = (window.realFetch ??= fetch);
      window.fetches = 0;
      window.fetch = (...args) => (window.fetches++, real(...args));
      document.dispatchEvent(new Event("visibilitychange"));
    }, hidden);
  for (const hidden of [true, false]) {
    await setHidden(hidden);
    await page.clock.fastForward(40_000);
    expect(await page.evaluate(() => window.fetches > 0)).toBe(!hidden);
  }
});

test("it shows an unreachable broker, its return, and a dashboard that has gone", async () => {
  const listen = `ipc://${socketPath()}`;
  const dashboard = await runDashboard(listen);
  const { page } = await open(dashboard.url);
  await shows(page, "#alert, #health", /The broker is unreachable.*Unknown/s);
  const broker = closing(await Broker.start({ listen, ...OPTIONS }));
  await (await broker.connect()).send("jobs", 1);
  await shows(page, "tbody .name", "jobs");
  await shows(page, "#state, #alert", /^Connected$/);
  dashboard.child.kill("SIGKILL");
  await shows(page, "#alert", /^The dashboard's process does not answer/);
  await follow(page, "jobs");
  await press(page, "Purge…");
  await press(page, "Purge");
  await shows(page, "#outcome", /^The purge got no answer. It may have run/);
});

test("the broker's refusal of a key is shown", async () => {
  const [server, key] = [generateKeyPair(), generateKeyPair()];
  const clients = [{ publicKey: key.publicKey, subscribe: [] }];
  const { url } = await startBroker("tcp", { security: { secretKey: server.secretKey, clients } });
  const dashboard = await runDashboard(url, [], {
    HEADRACE_SERVER_KEY: server.publicKey,
    HEADRACE_CLIENT_PUBLIC_KEY: key.publicKey,
    HEADRACE_CLIENT_SECRET_KEY: key.secretKey,
  });
  const { page } = await open(`${dashboard.url}#channel=jobs`);
  await shows(page, "#messages-empty", /cannot be shown.*subscribe/s);
  await press(page, "Purge…");
  await press(page, "Purge");
  await shows(page, "#outcome", /^The purge failed\..*admin/);
});

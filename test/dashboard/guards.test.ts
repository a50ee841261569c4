import { once } from "node:events";
import { request } from "node:http";
import { connect as connectSocket } from "node:net";
import { Broker } from "headrace";
import { expect, test } from "vitest";
import { Guard } from "#internal/dashboard/guard";
import { closing } from "../support/brokers";
import { depthOf, startDashboard } from "../support/dashboard";
import { socketPath } from "../support/faults";
import { runNode } from "../support/processes";

/** `fetch` would not send these headers, nor a path as it is. */
async function statusOf(url: string, path: string, headers = {}, method = "GET") {
  const { port } = new URL(url);
  const sent = request({ host: "127.0.0.1", port, path, headers, method, agent: false }).end();
  const [response] = await once(sent, "response");
  response.resume();
  return response.statusCode;
}

test("without its token the dashboard shows and does nothing", async () => {
  const { url, client } = await startDashboard();
  await client.send("jobs", 1);
  const { pathname: own } = new URL(url);
  const other = new URL((await startDashboard()).url).pathname;
  expect(url).toMatch(/^http:\/\/127\.0\.0\.1:\d+\/[\da-f]{48}\/$/);
  for (const root of ["/", other, `${own.slice(0, -2)}/`, `${own.slice(0, -1)}0/`, `/x${own}`]) {
    for (const path of ["", "main.js", "api/status", "api/messages?channel=jobs"])
      expect(await statusOf(url, root + path)).toBe(403);
    expect(await statusOf(url, `${root}api/purge?channel=jobs`, {}, "POST")).toBe(403);
  }
  expect(await depthOf(client, "jobs")).toBe(1);
  expect(await statusOf(url, own)).toBe(200);
  expect((await fetch(url.slice(0, -1))).url).toBe(url);
  for (const path of ["../dashboard.js", "%2e%2e/answers.js", "constructor"])
    expect(await statusOf(url, own + path)).toBe(404);
});

test("other origins, foreign hosts and actions by GET are refused", async () => {
  const { url, client } = await startDashboard();
  await client.send("jobs", 1);
  const { pathname, origin, port } = new URL(url);
  const purge = `${pathname}api/purge?channel=jobs`;
  for (const headers of [
    { host: `other.example:${port}` },
    { host: `localhost.other.example:${port}` },
    { host: `192.0.2.1:${port}` },
    { origin: "http://other.example" },
    { origin: "http://127.0.0.1:1" },
    { origin: "null" },
    { "sec-fetch-site": "cross-site" },
    { "sec-fetch-site": "same-site" },
  ]) {
    expect(await statusOf(url, `${pathname}api/status`, headers)).toBe(403);
    expect(await statusOf(url, purge, headers, "POST")).toBe(403);
  }
  expect(await statusOf(url, purge)).toBe(405);
  expect(await depthOf(client, "jobs")).toBe(1);

  const link = { "sec-fetch-site": "cross-site", "sec-fetch-dest": "document" };
  expect(await statusOf(url, pathname, link)).toBe(200);
  expect(await statusOf(url, pathname, { host: "localhost:8000" })).toBe(200);
  expect(await statusOf(url, purge, { origin }, "POST")).toBe(200);
  expect(await depthOf(client, "jobs")).toBe(0);

  const { headers } = await fetch(url);
  expect(headers.get("content-security-policy")).toMatch(/^default-src 'none'; script-src 'self';/);
  expect(headers.get("referrer-policy")).toBe("no-referrer");
});

test("on every address, it answers to addresses but not to foreign names", () => {
  const guard = new Guard(["0.0.0.0"], true);
  const admit = (host) => guard.admit({ headers: { host } } as never, `/${guard.token}/`);
  expect([admit("192.0.2.1:80"), admit("[2001:db8::1]:80")]).toEqual(["/", "/"]);
  expect(() => admit("other.example")).toThrow("host name");
});

test("a public or taken address is refused", async () => {
  await expect(Broker.start({ dashboard: { host: "0.0.0.0", port: 0 } })).rejects.toThrow(
    "`insecure: true`",
  );
  const port = Number(new URL((await startDashboard()).url).port);
  await expect(Broker.start({ dashboard: { port } })).rejects.toMatchObject({
    code: "ADDRESS_IN_USE",
  });
});

test("bad parameters get errors that name them", async () => {
  const { get, post } = await startDashboard();
  expect((await get("channels", { sort: "colour" })).error).toMatch(/^sort must be one of/);
  expect((await get("channels", { page: 40 })).error).toMatch(/^page must be/);
  expect((await get("messages", { channel: "a", cursor: -1 })).error).toMatch(/^cursor must be/);
  for (const channel of ["", "*", "a\n"])
    expect(await post("purge", { channel })).toMatchObject({ code: "INVALID_NAME" });
});

test("close does not wait for open connections", async () => {
  const { broker, url, get } = await startDashboard();
  const socket = connectSocket(Number(new URL(url).port), "127.0.0.1").on("error", () => {});
  const ended = new Promise((resolve) => socket.resume().on("close", resolve));
  socket.write("GET / HTTP/1.1\r\n");
  await get("status");
  await broker.close();
  await ended;
  await expect(fetch(url)).rejects.toThrow();
});

test("it is loaded only when used, and leaves nothing running", async () => {
  const program = `
    const { Broker } = require("headrace");
    const isLoaded = () => Object.keys(require.cache).some((path) => path.includes("dist/dashboard/"));
    (async () => {
      for (const options of [{}, { dashboard: { port: 0 } }]) {
        const broker = await Broker.start(options);
        console.log(isLoaded(), typeof broker.dashboardUrl);
        await broker.close();
      }
    })();`;
  const { code, stdout } = await runNode(["-e", program]).exited;
  expect([code, stdout]).toEqual([0, "false undefined\ntrue string\n"]);
});

test("the host of a shared broker serves it", async () => {
  const shared = closing(
    await Broker.startOrJoin({ listen: `ipc://${socketPath()}`, dashboard: { port: 0 } }),
  );
  expect((await fetch(shared.broker!.dashboardUrl!)).status).toBe(200);
});

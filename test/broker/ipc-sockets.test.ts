import {
  existsSync,
  linkSync,
  lstatSync,
  readFileSync,
  renameSync,
  symlinkSync,
  writeFileSync,
} from "node:fs";
import { Broker, connect } from "headrace";
import { expect, test } from "vitest";
import { closing, startBroker } from "../support/brokers";
import { socketPath } from "../support/faults";
import { serve } from "../support/processes";

const IN_USE = { code: "ADDRESS_IN_USE" };

test.each([
  [undefined, 0o600],
  [0o660, 0o660],
])("with ipcMode %s the socket has mode %d, and goes with the broker", async (ipcMode, mode) => {
  const path = socketPath();
  const { broker } = await startBroker("tcp", { listen: `ipc://${path}`, ipcMode });
  expect(lstatSync(path).mode & 0o777).toBe(mode);
  await broker.close();
  expect(existsSync(path)).toBe(false);
});

test("a dead broker's socket is replaced, by one of several that start at once", async () => {
  const path = socketPath();
  const server = await serve(`ipc://${path}`);
  server.child.kill("SIGKILL");
  await server.exited;
  expect(lstatSync(path).isSocket()).toBe(true);

  const starts = [1, 2, 3].map(() => startBroker("tcp", { listen: server.url }));
  const outcomes = await Promise.allSettled(starts);
  expect(outcomes.filter(({ status }) => status === "rejected")).toMatchObject([
    { reason: IN_USE },
    { reason: IN_USE },
  ]);
  const { broker, client } = await Promise.any(starts);
  await client();
  expect(await broker.stats()).toMatchObject({ clients: 1 });
});

test("a live socket is left alone, even if its broker is not answering", async () => {
  const path = socketPath();
  const server = await serve(`ipc://${path}`);
  const { ino } = lstatSync(path);
  await server.freeze();
  await expect(Broker.start({ listen: server.url })).rejects.toMatchObject(IN_USE);
  expect(lstatSync(path).ino).toBe(ino);
});

test("a regular file and a symbolic link are left alone", async () => {
  const file = socketPath();
  const link = `${file}.link`;
  writeFileSync(file, "precious");
  symlinkSync(file, link);
  for (const path of [file, link]) {
    await expect(Broker.start({ listen: `ipc://${path}` })).rejects.toMatchObject(IN_USE);
    expect(readFileSync(path, "utf8")).toBe("precious");
  }
});

test("a closing broker does not remove its successor's socket", async () => {
  const path = socketPath();
  const first = closing(await Broker.start({ listen: `ipc://${path}` }));
  closing(await Broker.start({ listen: `ipc://${path}.next` }));
  // In one step, or the first might listen there again.
  linkSync(`${path}.next`, `${path}.link`);
  renameSync(`${path}.link`, path);
  await first.close();
  expect(closing(await connect(`ipc://${path}`)).connected).toBe(true);
});

test("a start that fails leaves no socket behind", async () => {
  const path = socketPath();
  const { url } = await startBroker();
  await expect(Broker.start({ listen: [`ipc://${path}`, url] })).rejects.toMatchObject(IN_USE);
  expect(existsSync(path)).toBe(false);
});

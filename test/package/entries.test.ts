import { Broker, HeadraceError } from "headrace";
import { expect, test, vi } from "vitest";
import { output } from "../support/installs";
import { ROOT } from "../support/processes";

const evaluate = async (program: string) =>
  JSON.parse(await output(ROOT, ["node", "--input-type=module", "-e", program]));
const PRELUDE = `import { createRequire } from "node:module";
  const require = createRequire(process.cwd() + "/");`;

test("both entries give the same things, to import and to require", async () => {
  const shared = await evaluate(`${PRELUDE}
    import { connect, generateKeyPair, HeadraceError } from "headrace/client";
    import * as main from "headrace";
    const client = { connect, generateKeyPair, HeadraceError };
    console.log(JSON.stringify([main, require("headrace"), require("headrace/client")].map((entry) =>
      Object.keys(client).filter((name) => entry[name] === client[name]).length)));`);
  expect(shared).toEqual([3, 3, 3]);
});

test("the main entry loads no part of the broker until one starts", async () => {
  const [before, after] = await evaluate(`${PRELUDE}
    import { Broker } from "headrace";
    const before = Object.keys(require.cache);
    await (await Broker.start()).close();
    console.log(JSON.stringify([before, Object.keys(require.cache)]));`);
  const parts =
    /dist\/(broker\/(?!lazy-broker)|monitoring|cluster|dmb)|node_modules\/(zod|prom-client|zeromq)\/|headrace\.node/;
  expect(before.filter((path) => parts.test(path))).toEqual([]);
  expect(after.filter((path) => parts.test(path))).toContainEqual(
    expect.stringMatching(/headrace\.node$/),
  );
});

test("the lazily loaded Broker can be used as the class itself", async () => {
  const close = vi.spyOn(Broker.prototype, "close");
  class Own extends Broker {}
  const broker = await Own.start();
  await broker.close();
  expect([Broker.name, broker instanceof Broker, {} instanceof Broker]).toEqual([
    "Broker",
    true,
    false,
  ]);
  expect(close).toHaveBeenCalledOnce();
});

test("instanceof tells a HeadraceError from a subclass and from a lookalike", () => {
  class Own extends HeadraceError {}
  const values = [
    new Own("CLOSED", ""),
    new HeadraceError("CLOSED", ""),
    Object.assign(new Error(), { name: "HeadraceError" }),
    null,
  ];
  expect(values.map((value) => value instanceof HeadraceError)).toEqual([true, true, false, false]);
  expect(values.map((value) => value instanceof Own)).toEqual([true, false, false, false]);
});

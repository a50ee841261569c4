import { existsSync } from "node:fs";
import { beforeEach, describe, expect, test } from "vitest";
import { startDmb } from "../support/dmb";
import { testClientContract } from "../support/dmb-client-contract";
import { range, statsReach } from "../support/messages";
import { ROOT, run } from "../support/processes";

const VENV = `${ROOT}build/venv-dmb`;
const MISSING =
  "django-message-broker is not installed: scripts/setup-dmb.sh needs Python 3.8 to 3.10";
const isInstalled = existsSync(`${VENV}/installed`);
if (!isInstalled) console.warn(MISSING);

beforeEach(({ skip }) => {
  if (!isInstalled && process.env.CI === "true") throw new Error(MISSING);
  skip(!isInstalled, MISSING);
});

const python = (fixture: string, ...args: unknown[]) =>
  run(`${VENV}/bin/python`, ["-B", `test/fixtures/${fixture}`, ...args.map(String)]);

describe("ChannelsClient against the real server", () => {
  testClientContract(async () =>
    Number((await python("dmb_server.py").printed(/port (\d+)\n/))[1]),
  );
});

describe("the real client against the listener", () => {
  test("its Channels layer sends, receives, uses groups and flushes", async () => {
    const { broker, port } = await startDmb();
    const outcome = await python("dmb_client.py", "layer", port).exited;
    // Its queues log a ReferenceError at exit, whatever the server.
    expect(outcome.stderr).not.toMatch(/MessageCommandUnknown|ChannelsServerError|ImportError/);
    expect(outcome).toMatchObject({
      code: 0,
      stdout: "True\n{'n': 1} {'n': 1}\n{'n': 2} {'n': 3}\n",
    });
    await statsReach(broker, { groups: 1, subscriptions: 0, dmb: { malformed: 0, refused: 0 } });
  });

  test("a Channels worker takes jobs from Node, and answers to a group", async () => {
    const { port, node } = await startDmb();
    const inbox = node.newChannel();
    await node.groupAdd("results", inbox);
    python("dmb_client.py", "worker", port);
    for (const n of range(20)) {
      await node.send("jobs", { type: "job.double", n });
      expect((await node.receive(inbox)).body).toEqual({ n: 2 * n });
    }
  });

  test("its ProcessClient echoes Node's messages, and is noticed when it is killed", async () => {
    const { broker, port, node } = await startDmb();
    const echo = python("dmb_client.py", "echo", port);
    for (const n of range(200)) {
      const body = { n, text: "é😀", bytes: Buffer.of(n) };
      await node.send("ping", body);
      expect((await node.receive("pong")).body).toEqual(body);
    }
    echo.child.kill("SIGKILL");
    await statsReach(broker, { dmb: { connections: 0, subscribers: 0 } });
  });
});

import { mkdirSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { Broker } from "headrace";
import { expect, test } from "vitest";
import { nativeSettings } from "#internal/broker/native";
import { brokerOptions } from "#internal/broker/options";
import { hasCpuQuota, hasSpareCpu } from "#internal/broker/spare-cpu";
import { startBroker } from "../support/brokers";
import { scratchFile } from "../support/cli";
import { expectError } from "../support/messages";

test.each([0, 1000])(
  "with busyPollUs of %i, remote and embedded clients are served",
  async (us) => {
    const { broker, client } = await startBroker("tcp", { busyPollUs: us });
    await (await broker.connect()).respond("double", (body: number) => 2 * body);
    const caller = await client();
    for (let count = 0; count < 200; count++) {
      expect(await caller.request("double", count)).toBe(2 * count);
    }
  },
);

test.each([-1, 0.5, 1001, "60"])("busyPollUs of %j is refused", async (busyPollUs) => {
  await expectError(Broker.start({ busyPollUs } as object), "INVALID_OPTION", "busyPollUs");
});

test("busyPollUs is as given, and otherwise follows the machine", () => {
  const inForce = (options: object) => nativeSettings(brokerOptions.parse(options), []).busyPollUs;
  expect([{ busyPollUs: 0 }, { busyPollUs: 7 }, {}].map(inForce)).toEqual([
    0,
    7,
    hasSpareCpu() ? 60 : 0,
  ]);
});

test.each([
  ["no control groups", "", {}, false],
  ["version 2, unlimited", "0::/a/b\n", { "a/b/cpu.max": "max 100000\n" }, false],
  ["version 2, in a container", "0::/\n", { "cpu.max": "50000 100000\n" }, true],
  ["version 2, on a parent", "0::/a/b\n", { "a/cpu.max": "200000 100000\n" }, true],
  ["version 1, unlimited", "1:cpu:/\n0::/\n", { "cpu/cpu.cfs_quota_us": "-1\n" }, false],
  ["version 1", "3:cpuset:/\n2:cpu,cpuacct:/docker/1\n", { "cpu/cpu.cfs_quota_us": "5000" }, true],
])("whether there is a CPU quota with %s", (_, groups, files, expected) => {
  const root = scratchFile("root");
  const write = (path: string, text: string) => {
    mkdirSync(dirname(join(root, path)), { recursive: true });
    writeFileSync(join(root, path), text);
  };
  if (groups) write("proc/self/cgroup", groups);
  for (const [path, text] of Object.entries(files)) write(`sys/fs/cgroup/${path}`, text);
  expect(hasCpuQuota(root)).toBe(expected);
});

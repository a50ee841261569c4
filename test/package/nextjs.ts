import * as fs from "node:fs";
import { dirname, join } from "node:path";
import { beforeAll, describe, expect, onTestFinished, test } from "vitest";
import { eventually } from "../support/brokers";
import { attempt, emptyProject, output } from "../support/installs";
import { snippetsOf } from "../support/manual";
import { freePorts } from "../support/ports";
import { ROOT, runNode } from "../support/processes";
import type { Installed } from "./installed";

const VERSION = "16.5.3";
const PACKAGES = [`next@${VERSION}`, "react@19.3.1", "react-dom@19.3.1"];
const PAGE = "docs/nextjs.md";
const FIXTURES = join(ROOT, "test/fixtures/nextjs");
const CONFIG = "next.config.mjs";
const HANDLER = "lib/send-mail.js";
const ENV = {
  NEXT_TELEMETRY_DISABLED: "1",
  NO_COLOR: "1",
  NODE_OPTIONS: `--require ${JSON.stringify(join(FIXTURES, "offline.cjs"))}`,
  NODE_ENV: undefined,
  NODE_PATH: undefined,
};
const ALL_PARTS = {
  joined: "sent",
  keys: "sent",
  keysInThread: "connected",
  metrics: true,
  dashboard: true,
  dmb: "sent",
  gateways: 1,
  sameClasses: true,
};

/** A handler that says which edit it is. The job for "slow" waits for /api/state to release it. */
const editedHandler = (edit: string) => `console.log("Loaded ${edit}");
  export async function sendMail({ body }) {
    console.log("Job", body.to, "in ${edit}");
    if (body.to === "slow") await new Promise((resolve) => (globalThis.release = resolve));
  }`;

/** A Next.js server on loopback, which ends with the test. */
async function startServer(cwd: string, args: string[], DATA_DIR: string) {
  const [port, sharedPort] = await freePorts(2);
  const env = { ...process.env, ...ENV, DATA_DIR, HOSTNAME: "127.0.0.1", PORT: `${port}` };
  const server = runNode(args, { cwd, env, detached: true });
  // `next dev` serves from a child process, so the whole group must end.
  onTestFinished(() => {
    try {
      process.kill(-server.child.pid!, "SIGKILL");
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code !== "ESRCH") throw error;
    }
  });
  await server.printed(/Ready in/);

  async function post(route: string, body = {}) {
    const url = `http://127.0.0.1:${port}/api/${route}`;
    const response = await fetch(url, { method: "POST", body: JSON.stringify(body) });
    const text = await response.text();
    expect(response.ok, server.output.stdout + server.output.stderr).toBe(true);
    return text && JSON.parse(text);
  }
  const useAllParts = () => post("parts", { listen: `tcp://127.0.0.1:${sharedPort}` });
  return { ...server, post, useAllParts };
}

export function describeNextjs(installed: Installed) {
  describe(`in Next.js ${VERSION}`, () => {
    let project: string;
    const next = () => join(project, "node_modules/next/dist/bin/next");
    const serve = (command: string) => [next(), command, project, "--hostname", "127.0.0.1"];
    const newFolder = () => fs.mkdtempSync(join(installed.scratch, "next-"));

    beforeAll(async () => {
      project = emptyProject(join(installed.scratch, "nextjs"));
      await output(project, ["npm", "install", "--ignore-scripts", installed.tarball, ...PACKAGES]);
      fs.cpSync(join(FIXTURES, "app"), join(project, "app"), { recursive: true });
    });

    /** Saves each of the page's code blocks as the file that its first line names. */
    function followPage({ config }: { config: boolean }) {
      for (const { code } of snippetsOf(PAGE)) {
        const path = join(project, /^\/\/ (\S+)\n/.exec(code)![1]);
        fs.mkdirSync(dirname(path), { recursive: true });
        fs.writeFileSync(path, code);
      }
      if (!config) fs.rmSync(join(project, CONFIG));
      fs.rmSync(join(project, ".next"), { recursive: true, force: true });
    }

    /** By a rename, so that Next.js never reads half of the file. */
    function editHandler(edit: string) {
      fs.writeFileSync(join(project, "edit"), editedHandler(edit));
      fs.renameSync(join(project, "edit"), join(project, HANDLER));
    }

    async function build() {
      const { failed, stdout, stderr } = await attempt(project, ["node", next(), "build"], ENV);
      expect(failed, stdout + stderr).toBe(false);
      // Such as that a computed path made it trace the whole project.
      expect(stdout + stderr).not.toMatch(/Turbopack build encountered|node_modules\/headrace/);
      expect(fs.existsSync(join(project, "data")), "the build started a broker").toBe(false);
    }

    test("the page names the version that is tested", () => {
      expect(fs.readFileSync(join(ROOT, PAGE), "utf8")).toContain(`Next.js ${VERSION} `);
    });

    test.each([
      ["--turbopack", false],
      ["--turbopack", true],
      ["--webpack", false],
    ])("after an edit in dev %s, only the new handler runs (config: %s)", async (flag, config) => {
      followPage({ config });
      const server = await startServer(project, [...serve("dev"), flag], newFolder());
      const send = async (...names: string[]) => {
        for (const to of names) await server.post("mail", { to });
      };
      async function reload(edit: string) {
        editHandler(edit);
        // Next.js learns of an edit in its own time, and loads it at the next request.
        await eventually(async () => {
          await server.post("state");
          expect(server.output.stdout).toContain(`Loaded ${edit}`);
        });
      }

      await send("ada");
      await server.printed(/Sending mail to ada/);
      const before = await server.post("state");
      expect(before.subscriptions).toBe(1);

      await reload("first");
      await send("a", "b", "slow", "c", "d");
      await server.printed(/Job slow/);
      await reload("second");
      await send("e");
      await server.post("state", { release: true });
      await send("f");
      await server.printed(/Job f/);

      expect(server.output.stdout.match(/(Job|Sending mail) .*/g)).toEqual([
        "Sending mail to ada",
        ...["a", "b", "slow"].map((to) => `Job ${to} in first`),
        ...["c", "d", "e", "f"].map((to) => `Job ${to} in second`),
      ]);
      const after = { ...before, accepted: 8, consumed: 8, redelivered: 0 };
      await eventually(async () => expect(await server.post("state")).toEqual(after));
      expect(await server.useAllParts()).toEqual(ALL_PARTS);
    });

    test("a build with no config starts from another folder", async () => {
      followPage({ config: false });
      await build();
      const server = await startServer(newFolder(), serve("start"), newFolder());
      await server.post("mail", { to: "ada" });
      await server.printed(/Sending mail to ada/);
      expect(await server.useAllParts()).toEqual(ALL_PARTS);
    });

    test("a standalone build has every part, and keeps its jobs, once it is moved", async () => {
      followPage({ config: true });
      editHandler("standalone");
      const prebuilds = "node_modules/headrace/prebuilds";
      // The tarball may hold only this machine's addon.
      const foreign = join(prebuilds, "other-platform/headrace.node");
      fs.cpSync(join(project, HANDLER), join(project, foreign));
      await build();
      const [moved, dataDir] = [join(newFolder(), "app"), newFolder()];
      fs.renameSync(join(project, ".next/standalone"), moved);
      // Or a link into the project would pass for a copy.
      const away = `${project} is away`;
      fs.renameSync(project, away);
      onTestFinished(() => fs.renameSync(away, project));
      expect(fs.existsSync(join(moved, foreign))).toBe(true);

      const first = await startServer(moved, ["server.js"], dataDir);
      expect(await first.useAllParts()).toEqual(ALL_PARTS);
      await first.post("mail", { to: "slow" });
      await first.post("mail", { to: "ada" });
      await first.printed(/Job slow/);
      first.child.kill("SIGTERM");
      expect((await first.exited).stdout).not.toContain("Job ada");

      const second = await startServer(moved, ["server.js"], dataDir);
      await second.printed(/Job slow/);
      await second.post("state", { release: true });
      await second.printed(/Job ada/);
    });
  });
}

import * as fs from "node:fs";
import { tmpdir } from "node:os";
import { basename, dirname, join } from "node:path";
import { pathToFileURL } from "node:url";
import { connect } from "headrace";
import { afterAll, beforeAll, describe, expect, test, vi } from "vitest";
import { securityOptions } from "../fixtures/keys.mjs";
import { closing, startBroker } from "../support/brokers";
import { fixturePath, socketPath } from "../support/faults";
import {
  attempt,
  emptyProject,
  loadedLibraries,
  mirror,
  output,
  readmeExample,
  SLOW_STEP_MS,
  snapshotCheckout,
  USER_PATH,
} from "../support/installs";
import { ROOT, run } from "../support/processes";
import { describeBundlers } from "./bundlers";
import { copyPrograms, type Installed } from "./installed";
import { describeNextjs } from "./nextjs";
import { describeOtherTools, installOtherTools } from "./other-tools";

// The addon is compiled three times, each in a scratch folder, while other test files run.
vi.setConfig({ testTimeout: SLOW_STEP_MS, hookTimeout: 2 * SLOW_STEP_MS, maxConcurrency: 2 });

const PLATFORM = `${process.platform}-${process.arch}`;
const RUNTIME = /^(ld-|lib(c|m|dl|rt|pthread|resolv|stdc\+\+|gcc_s)\.so)/;
const START = ["node", "-e", 'require("headrace").Broker.start().then((broker) => broker.close())'];
const manifest = JSON.parse(fs.readFileSync(join(ROOT, "package.json"), "utf8"));
const PEERS = Object.keys(manifest.peerDependencies);
const EVALUATE = ["node", "--input-type=module", "-e"];
const tool = (name) => join(ROOT, "node_modules/.bin", name);
const commandIn = (project) => join(project, "node_modules/.bin/headrace");
const hasPackage = (project, name) => fs.existsSync(join(project, "node_modules", name));
const packageIn = (project) => join(project, "node_modules/headrace");
const bundleIn = (project) => join(packageIn(project), "prebuilds", PLATFORM);

describe.runIf(process.platform === "linux" && fs.existsSync("/var/lib/dpkg"))("installing", () => {
  const projects = { tarball: "", git: "" };
  const installed = {} as Installed;
  let scratch, gitUrl, tarball, unoptimised;

  async function install(name, args, env = {}) {
    const project = emptyProject(join(scratch, name));
    const nodeTypes = `@types/node@${manifest.devDependencies["@types/node"]}`;
    await output(project, ["npm", "install", nodeTypes, ...args], env);
    return project;
  }

  async function freshClone(name) {
    await output(scratch, ["git", "clone", gitUrl, name]);
    return join(scratch, name);
  }

  async function pack() {
    const clone = await freshClone("clone");
    // Hard links if the two are on one file system.
    const copy = 'cp -al "$0" . || { rm -rf node_modules && cp -a "$0" .; }';
    await output(clone, ["sh", "-c", copy, join(ROOT, "node_modules")]);
    const [{ filename }] = JSON.parse(await output(clone, ["npm", "pack", "--json"], unoptimised));
    expect(await output(clone, ["git", "status", "--porcelain"])).toBe("");
    tarball = join(scratch, filename);
    fs.renameSync(join(clone, filename), tarball);
    fs.rmSync(clone, { recursive: true });
  }

  function copyOfTarballProject(name) {
    const project = join(scratch, name);
    fs.cpSync(projects.tarball, project, { recursive: true, verbatimSymlinks: true });
    return project;
  }

  async function serveFrom(project) {
    const server = run(commandIn(project), ["serve", "--listen", "tcp://127.0.0.1:0"], {
      cwd: project,
    });
    const [, url] = await server.printed(/Listening on (\S+)\n/);
    return { url, libraries: loadedLibraries(server.child.pid!) };
  }

  /** Checks the README's example as an ES module, and `entries` and a mistake as CommonJS. */
  function typeCheck(project, entries) {
    const uses = `${entries.map((entry, at) => `export * as entry${at} from "${entry}";`).join("")}
      import { connect } from "headrace";
      // @ts-expect-error
      void connect<{ jobs: number }>("").then((client) => client.send("jobs", "text"));`;
    fs.writeFileSync(join(project, "hello.mts"), readmeExample().esm);
    fs.writeFileSync(join(project, "uses.cts"), uses);
    const flags = "--noEmit --strict --module node16 --target es2022 --lib es2022".split(" ");
    return output(project, [tool("tsc"), ...flags, "hello.mts", "uses.cts"]);
  }

  beforeAll(async () => {
    scratch = fs.realpathSync(fs.mkdtempSync(join(tmpdir(), "headrace-install-")));
    await snapshotCheckout(join(scratch, "source"));
    gitUrl = pathToFileURL(join(scratch, "source")).href;
    const PATH = mirror(join(scratch, "no compiler"), USER_PATH, (name) =>
      /^(node|npm)$/.test(name),
    );
    // The newest Nest is ESM only, which `--module node16` refuses. test/nestjs checks its types.
    const peers = PEERS.map((name) => `${name}@${manifest.devDependencies[name]}`);
    // The checkout's own build has tried the optimiser, which takes half of the time.
    unoptimised = { CMAKE_TOOLCHAIN_FILE: join(scratch, "unoptimised.cmake") };
    const flags = 'set(CMAKE_CXX_FLAGS_RELEASE "-O0 -DNDEBUG" CACHE STRING "")\n';
    fs.writeFileSync(unoptimised.CMAKE_TOOLCHAIN_FILE, flags);
    const outcomes = await Promise.allSettled([
      pack().then(async () => {
        projects.tarball = await install("from tarball", ["--ignore-scripts", tarball], { PATH });
      }),
      install("from git", [`git+${gitUrl}`, ...peers], unoptimised).then(
        (project) => (projects.git = project),
      ),
      installOtherTools(scratch),
    ]);
    for (const outcome of outcomes) if (outcome.status === "rejected") throw outcome.reason;
    Object.assign(installed, { scratch, tarball, project: projects.tarball });
    copyPrograms(projects.tarball);
  });

  afterAll(() => fs.rmSync(scratch, { recursive: true }));

  describe.each(["tarball", "git"])("from %s", (source) => {
    test.each([
      ["hello.mjs", readmeExample().esm],
      ["hello.cjs", readmeExample().commonJs],
    ])("the README's example runs as %s", async (file, text) => {
      fs.writeFileSync(join(projects[source], file), text);
      expect(await output(projects[source], ["node", file])).toBe("{ to: 'ada@example.com' }\n");
    });

    test("the headrace command serves", async () => {
      const client = closing(await connect((await serveFrom(projects[source])).url));
      await client.send("jobs", 1);
      expect((await client.receive("jobs")).body).toBe(1);
    });

    test("the headrace command has help", async () => {
      const project = projects[source];
      const help = await output(project, [commandIn(project), "--help"]);
      expect(help).toMatch(/^Usage: headrace/);
    });

    test("a client with keys connects, which takes the zeromq package's addon too", async () => {
      const project = projects[source];
      fs.cpSync(fixturePath("keys"), join(project, "keys.mjs"));
      const program = `import { Broker, connect } from "headrace";
        import { securityOptions } from "./keys.mjs";
        const options = securityOptions(true);
        const broker = await Broker.start({ listen: "tcp://127.0.0.1:0", ...options.broker });
        const client = await connect(broker.endpoints[0], options.client);
        await client.send("jobs", "secret");
        console.log((await client.receive("jobs")).body);
        await client.close().finally(() => broker.close());`;
      expect(await output(project, [...EVALUATE, program])).toBe("secret\n");
    });
  });

  describeBundlers(installed);
  describeOtherTools(installed);
  describeNextjs(installed);

  test("a tarball's broker loads only the bundle, and the C and C++ runtimes", async () => {
    const bundle = bundleIn(projects.tarball);
    const { libraries } = await serveFrom(projects.tarball);
    expect(libraries).toContain(join(bundle, "headrace.node"));
    expect(libraries.filter((path) => path.includes("libzmq")).map(dirname)).toEqual([
      join(bundle, "lib"),
    ]);
    const nodeOwn = await output(scratch, ["node", "-p", 'fs.readFileSync("/proc/self/maps")+""']);
    const fromSystem = libraries.filter(
      (path) => !path.startsWith(projects.tarball) && !nodeOwn.includes(path),
    );
    expect(fromSystem.filter((path) => !RUNTIME.test(basename(path)))).toEqual([]);
  });

  test("a git install's broker loads the system's libzmq", async () => {
    const { libraries } = await serveFrom(projects.git);
    expect(libraries).toContainEqual(expect.stringMatching(/\/libzmq\.so/));
  });

  test("each bundled library has its notice, and the licences that it cites", () => {
    const bundle = bundleIn(projects.tarball);
    const rows = fs.readFileSync(join(bundle, "NOTICE.md"), "utf8").split("\n");
    for (const library of [...fs.readdirSync(join(bundle, "lib")), "SQLite"]) {
      const [, , notice, source] = rows.find((row) => row.includes(library))!.split(/ ?\| ?/);
      expect(source).toMatch(/^\S+=\S+$/);
      const text = fs.readFileSync(join(bundle, notice), "utf8");
      expect(text).toMatch(/copyright/i);
      for (const [, cited] of text.matchAll(/common-licenses\/([\w.-]*\w)/g)) {
        expect(fs.readdirSync(join(bundle, "licenses"))).toContain(cited);
      }
    }
  });

  test("the bundled libzmq survives a connection with no descriptor to accept it", async () => {
    const cwd = projects.tarball;
    fs.cpSync(fixturePath("starved-host"), join(cwd, "host.mjs"));
    // The addon patches libzmq as it lies in memory. Without that, an ipc accept would abort.
    const plan = JSON.stringify({ action: "serve", listen: `ipc://${socketPath()}`, options: {} });
    const host = run("sh", ["-c", 'ulimit -n 200 && exec node host.mjs "$0"', plan], { cwd });
    const [, url] = await host.printed(/listening on (\S+)\n/);
    const early = closing(await connect(url));
    host.child.stdin.write("starve");
    await host.printed(/starved/);
    await expect(connect(url, { timeoutMs: 300 })).rejects.toMatchObject({ code: "UNREACHABLE" });
    await early.send("jobs", 1);
    await early.close();
    host.child.stdin.write("feed");
    await closing(await connect(url)).close();
    host.child.stdin.end();
    expect(await host.exited).toMatchObject({ code: 0, stderr: "" });
  });

  test("the package has no install script, and exports its schema", async () => {
    const project = projects.tarball;
    const lock = JSON.parse(fs.readFileSync(join(project, "package-lock.json"), "utf8"));
    expect(lock.packages["node_modules/headrace"]).not.toHaveProperty("hasInstallScript");
    const program = 'require("headrace/schema/config.json").type';
    expect(await output(project, ["node", "-p", program])).toBe("object\n");
  });

  test("publint and attw find no fault in any export", async () => {
    expect(await output(scratch, [tool("publint"), "--strict", tarball])).not.toMatch(/Errors/);
    expect(await output(scratch, [tool("attw"), tarball])).toContain("No problems found");
  });

  test("on another platform, the client works and the broker says how to build", async () => {
    const project = copyOfTarballProject("other platform");
    fs.renameSync(bundleIn(project), join(bundleIn(project), "../aix-ppc64"));
    const { url } = await startBroker("tcp");
    const program = `import { connect } from "headrace";
      const client = await connect(process.argv[1]);
      await client.send("jobs", 1);
      await client.close();`;
    await output(project, [...EVALUATE, program, url]);
    expect((await closing(await connect(url)).receive("jobs")).body).toBe(1);
    expect((await attempt(project, START)).stderr).toContain(
      `This copy has it for aix-ppc64 only. The broker's addon is not built for ${PLATFORM}. ` +
        "Clients work without it. To build it, run: npm run build:addon",
    );
  });

  test("on a platform that zeromq has no binary for, keys use the project's own zeromq", async () => {
    const project = copyOfTarballProject("no zeromq binary");
    const own = join(packageIn(project), "node_modules/zeromq");
    fs.writeFileSync(join(own, "build/manifest.json"), "{}");
    const keys = securityOptions(true);
    const { url } = await startBroker("tcp", keys.broker);
    const program = `import { connect } from "headrace";
      const client = await connect(process.argv[1], ${JSON.stringify(keys.client)});
      await client.close();`;
    expect((await attempt(project, [...EVALUATE, program, url])).stderr).toContain(
      `To build it for ${PLATFORM}, with CMake and a C++ compiler, run: npm install zeromq@6`,
    );
    fs.symlinkSync(join(ROOT, "node_modules/zeromq"), join(project, "node_modules/zeromq"));
    await output(project, [...EVALUATE, program, url]);
  });

  test("npm pack in a fresh clone says what to run first", async () => {
    expect(await attempt(await freshClone("not set up"), ["npm", "pack"])).toMatchObject({
      failed: true,
      stderr: expect.stringContaining("then try again: bash scripts/setup.sh\n"),
    });
  });

  test("npm pack refuses a linked node_modules, from which it would leave packages out", async () => {
    const clone = await freshClone("linked");
    fs.symlinkSync(join(ROOT, "node_modules"), join(clone, "node_modules"));
    expect((await attempt(clone, ["npm", "pack"])).stderr).toContain("is a symbolic link");
  });

  // The slow ones go two at a time, longest first.
  test.concurrent("the command in the error mends a broken bundle, also after a move", async () => {
    const before = copyOfTarballProject("before the move");
    const configure = ["scripts/configure.sh", "build/addon", "-DHEADRACE_NODE_HEADERS=."];
    await output(packageIn(before), ["bash", ...configure], unoptimised);
    const project = join(scratch, "broken bundle");
    fs.renameSync(before, project);
    fs.rmSync(join(bundleIn(project), "lib"), { recursive: true });
    const { stderr } = await attempt(project, START);
    const message = /^Error: .*did not load \(libzmq.*To build it, run: (.*)$/m;
    expect(stderr).toMatch(message);
    await output(project, ["sh", "-c", message.exec(stderr)![1]], unoptimised);
    expect(await attempt(project, START)).toMatchObject({ failed: false });
  });

  test.concurrent(
    "a git install names the command for what is missing, and runs none",
    async () => {
      // The system as it would be without flatc, cppzmq and SQLite. Its apt-get leaves a trace.
      const hidden = ["flatc", "apt-get", "apt", "sudo"];
      const PATH = mirror(join(scratch, "bin"), USER_PATH, (name) => !hidden.includes(name));
      const trace = join(scratch, "apt-get-ran");
      fs.writeFileSync(join(PATH, "apt-get"), `#!/bin/sh\ntouch '${trace}'\n`, { mode: 0o755 });
      const include = mirror(
        join(scratch, "include"),
        ["/usr/include"],
        (name) => name !== "zmq.hpp" && name !== "sqlite3.h",
      );
      const CXXFLAGS = `-nostdinc -I${include}`;

      const project = emptyProject(join(scratch, "no tools"));
      const outcome = await attempt(project, ["npm", "install", `git+${gitUrl}`], {
        PATH,
        CXXFLAGS,
      });
      expect(outcome.failed).toBe(true);
      expect(outcome.stderr).toContain("cannot build its addon without: flatc zmq.hpp sqlite3.h\n");
      expect(outcome.stderr).toMatch(
        /: (sudo )?apt-get install flatbuffers-compiler cppzmq-dev libsqlite3-dev\n/,
      );
      expect(fs.existsSync(trace)).toBe(false);
    },
  );

  test.concurrent("without the optional peers, a strict type check passes", async () => {
    expect(PEERS.filter((name) => hasPackage(projects.tarball, name))).toEqual([]);
    expect(await typeCheck(projects.tarball, ["headrace/client", "headrace/dmb"])).toBe("");
  });

  test.concurrent("with the optional peers, every entry point loads and type-checks", async () => {
    const entries = Object.entries(manifest.exports)
      .filter(([, target]) => typeof target === "object")
      .map(([path]) => join("headrace", path));
    expect(entries).toContain("headrace/socket.io");
    const program = entries.map((entry) => `import "${entry}";`).join("");
    expect(await attempt(projects.git, [...EVALUATE, program])).toMatchObject({ failed: false });
    expect(await typeCheck(projects.git, entries)).toBe("");
  });
});

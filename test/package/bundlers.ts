import * as fs from "node:fs";
import { join } from "node:path";
import { build, type BuildOptions } from "esbuild";
import { generateKeyPair } from "headrace";
import { describe, expect, test } from "vitest";
import { startBroker } from "../support/brokers";
import { attempt, output } from "../support/installs";
import { ROOT } from "../support/processes";
import { type Installed, ROUND_TRIP } from "./installed";

const clientFrom = (entry: string) => `import { connect } from "${entry}";
  connect(process.argv[2], JSON.parse(process.argv[3] ?? "{}")).then(async (client) => {
    await client.send("jobs", "é".repeat(100));
    console.log((await client.receive("jobs")).body.length);
    await client.close();
  }, (error) => console.log(error.message));`;

export function describeBundlers(installed: Installed) {
  describe.each(["esm", "cjs"] as const)("bundled by esbuild as %s", (format) => {
    /** Bundles into a new folder under `parent`. The scratch folder has no node_modules. */
    async function bundle(contents: string, parent: string, options: BuildOptions = {}) {
      const folder = fs.mkdtempSync(join(parent, "bundle-"));
      const outfile = join(folder, format === "esm" ? "app.mjs" : "app.cjs");
      const { warnings } = await build({
        stdin: { contents, resolveDir: installed.project },
        bundle: true,
        platform: "node",
        format,
        outfile,
        ...options,
      });
      expect(warnings).toEqual([]);
      return { folder, outfile };
    }
    const roundTrip = () => fs.readFileSync(join(installed.project, "round-trip.mjs"), "utf8");

    test.each([
      ["headrace/client", true],
      ["headrace/client", false],
      ["headrace", true],
    ])("a client from %s runs alone (minified, and under 200 kB: %s)", async (entry, minify) => {
      const { folder, outfile } = await bundle(clientFrom(entry), installed.scratch, { minify });
      if (minify) expect(fs.statSync(outfile).size).toBeLessThan(200_000);
      const { url } = await startBroker("tcp");
      expect(await output(folder, ["node", outfile, url])).toBe("100\n");
    });

    test("a client with keys asks for zeromq, and works once it is there", async () => {
      const [server, own] = [generateKeyPair(), generateKeyPair()];
      const { url } = await startBroker("tcp", {
        security: { secretKey: server.secretKey, clients: [own.publicKey] },
      });
      const { folder, outfile } = await bundle(clientFrom("headrace/client"), installed.scratch);
      const security = { serverKey: server.publicKey, ...own };
      const command = ["node", outfile, url, JSON.stringify({ security })];
      expect(await output(folder, command)).toMatch(/^A client with keys needs.*Install zeromq in/);
      fs.mkdirSync(join(folder, "node_modules"));
      fs.symlinkSync(join(ROOT, "node_modules/zeromq"), join(folder, "node_modules/zeromq"));
      expect(await output(folder, command)).toBe("100\n");
    });

    test("a client with keys says why zeromq did not load", async () => {
      const { folder, outfile } = await bundle(clientFrom("headrace/client"), installed.scratch);
      fs.mkdirSync(join(folder, "node_modules"));
      fs.writeFileSync(join(folder, "node_modules/zeromq.js"), 'throw new Error("no binary");');
      const own = generateKeyPair();
      const options = JSON.stringify({ security: { serverKey: own.publicKey, ...own } });
      const { url } = await startBroker("tcp");
      expect(await output(folder, ["node", outfile, url, options])).toMatch(
        /^A client with keys needs the zeromq package, which did not load \(no binary\)/,
      );
    });

    test("a broker alone asks for the package", async () => {
      const { outfile } = await bundle(roundTrip(), installed.scratch);
      // The current folder has the package, but a bundle that knows its own place must not look there.
      const { stderr } = await attempt(installed.project, ["node", outfile]);
      expect(stderr).toMatch(/^A broker needs.*Install headrace in the folder of .*app\.[cm]js/);
    });

    test("a broker finds the package though `__filename` is made up", async () => {
      const define = { __filename: '"/ROOT/node_modules/headrace/dist/esm/index.mjs"' };
      const { folder, outfile } = await bundle(roundTrip(), installed.project, { define });
      // An ES module still knows where it is. CommonJS has only the current folder to go by.
      const cwd = format === "esm" ? installed.scratch : folder;
      expect(await output(cwd, ["node", outfile])).toBe(ROUND_TRIP);
    });

    test.each([[[]], [["headrace"]]])(
      "a broker and a client with keys work beside the package (external: %j)",
      async (external) => {
        const { folder, outfile } = await bundle(roundTrip(), installed.project, { external });
        expect(await output(folder, ["node", outfile, "keyed"])).toBe(ROUND_TRIP);
      },
    );

    test("the DMB client and the Socket.IO adapter work with the installed broker", async () => {
      const program = `import { Broker } from "headrace";
        import { ChannelsClient } from "headrace/dmb";
        import { createAdapter } from "headrace/socket.io";
        import { Server } from "socket.io";
        Broker.start({ dmb: { port: 0 } }).then(async (broker) => {
          const [one, other] = [await broker.connect(), await broker.connect()].map(
            (client) => new Server({ adapter: createAdapter(client) }),
          );
          const sending = setInterval(() => one.serverSideEmit("hello", 1), 20);
          console.log(await new Promise((resolve) => other.on("hello", resolve)));
          clearInterval(sending);
          const channels = new ChannelsClient(broker.dmbEndpoint);
          await channels.subscribe("jobs");
          await channels.send("jobs", { type: "job" });
          console.log((await channels.receive("jobs")).type);
          await channels.stop();
          for (const io of [one, other]) await io.of("/").adapter.close();
          await broker.close();
        });`;
      const { folder, outfile } = await bundle(program, installed.project, {
        external: ["socket.io", "socket.io-adapter"],
      });
      fs.mkdirSync(join(folder, "node_modules"));
      for (const name of ["socket.io", "socket.io-adapter"]) {
        fs.symlinkSync(join(ROOT, "node_modules", name), join(folder, "node_modules", name));
      }
      expect(await output(folder, ["node", outfile])).toBe("1\njob\n");
    });
  });
}

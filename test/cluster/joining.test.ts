import { execFileSync } from "node:child_process";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { nkeys } from "@nats-io/transport-node";
import { Broker, connect } from "headrace";
import { expect, onTestFinished, test } from "vitest";
import { closing, eventually } from "../support/brokers";
import { expectError, statsReach } from "../support/messages";
import { startBrokers, startNats } from "../support/nats";
import { serve } from "../support/processes";
import { startProxy } from "../support/proxy";

test("TLS options pass through", async () => {
  const folder = mkdtempSync(join(tmpdir(), "headrace-tls-"));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  const [key, certificate] = [join(folder, "key.pem"), join(folder, "certificate.pem")];
  const request = "req -x509 -newkey rsa:2048 -nodes -days 1 -subj /CN=localhost".split(" ");
  const names = ["-addext", "subjectAltName=DNS:localhost,IP:127.0.0.1"];
  execFileSync("openssl", [...request, ...names, "-keyout", key, "-out", certificate], {
    stdio: "ignore",
  });
  const { url } = await startNats(["--tls", "--tlscert", certificate, "--tlskey", key]);

  await expectError(Broker.start({ cluster: { servers: url } }), "UNREACHABLE", "certificate");
  const secure = url.replace("nats:", "tls:");
  await expectError(Broker.start({ cluster: { servers: secure } }), "UNREACHABLE", "certificate");
  const brokers = await startBrokers([url, secure], { nats: { tls: { caFile: certificate } } });
  const [a, b] = await Promise.all(brokers.map(({ client }) => client()));
  await b.respond("ping", () => "pong");
  expect(await a.request("ping", null)).toBe("pong");

  const served = await serve(undefined, [
    "--cluster-servers",
    url,
    "--cluster-tls-ca",
    certificate,
  ]);
  expect(await closing(await connect(served.url)).request("ping", null)).toBe("pong");
});

test("with a tls:// URL, nothing is sent to a server without TLS", async () => {
  const proxy = await startProxy((await startNats(["--user", "app", "--pass", "s3cret"])).url);
  const at = (scheme: string) => proxy.url.replace("tcp://", `${scheme}://app:s3cret@`);
  for (const servers of [at("tls"), at(" TLS"), [at("nats"), at("tls")]]) {
    await expectError(Broker.start({ cluster: { servers } }), "UNREACHABLE", "support 'tls'");
  }
  const cluster = { servers: at("tls"), nats: { tls: null } };
  await expectError(Broker.start({ cluster }), "INVALID_OPTION", "turns TLS off");
  expect(proxy.sentBytes()).toBe(0);
});

test("credentials pass through, and a failure to join names its cause and no secret", async () => {
  const nats = await startNats(["--user", "app", "--pass", "s3cret"]);
  await startBrokers([nats.url], { nats: { user: "app", pass: "s3cret" } });
  await (
    await Broker.start({ cluster: { servers: nats.url.replace("//", "//app:s3cret@") } })
  ).close();
  const start = (cluster) => Broker.start({ cluster: { servers: nats.url, ...cluster } });
  await expectError(
    start({ servers: nats.url.replace("//", "//app:wrong@") }),
    "UNAUTHORIZED",
    /^(?!.*wrong).*NATS/,
  );
  await expectError(
    start({ credentials: "/no/such/file" }),
    "INVALID_OPTION",
    "cluster.credentials",
  );
  await expectError(start({ name: "a.b" }), "INVALID_OPTION", "cluster.name");
  await nats.kill();
  await expectError(start({}), "UNREACHABLE", nats.url);
});

test("a NATS user that may not use the cluster's subjects cannot join", async () => {
  const folder = mkdtempSync(join(tmpdir(), "headrace-users-"));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  const permissions = { publish: ["shop.>"], subscribe: ["shop.>"] };
  const users = [{ user: "app", password: "s3cret", permissions }];
  writeFileSync(join(folder, "nats.conf"), JSON.stringify({ authorization: { users } }, null, 2));
  const { url } = await startNats(["-c", join(folder, "nats.conf")]);
  const cluster = { servers: url, nats: { user: "app", pass: "s3cret" } };
  const start = async (more) => closing(await Broker.start({ cluster: { ...cluster, ...more } }));
  await expectError(start({}), "UNAUTHORIZED", "headrace.");
  await start({ name: "shop" });
});

test("a credentials file signs the broker in, and is read again for each connection", async () => {
  const folder = mkdtempSync(join(tmpdir(), "headrace-credentials-"));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  const write = (name: string, text: string) => {
    writeFileSync(join(folder, name), text);
    return join(folder, name);
  };
  const block = (title: string, text: string) =>
    `-----BEGIN ${title}-----\n${text}\n------END ${title}------\n\n`;
  // A server with no operator checks the key's signature, and does not read the JWT.
  const fileOf = (user, name = user.getPublicKey()) =>
    write(
      name,
      block("NATS USER JWT", "a.b.c") +
        block("USER NKEY SEED", String(Buffer.from(user.getSeed()))),
    );
  const [known, stranger] = [nkeys.createUser(), nkeys.createUser()];
  const admit = (user) =>
    write("nats.conf", `authorization { users = [{ nkey: ${user.getPublicKey()} }] }`);
  const nats = await startNats(["-c", admit(known)]);

  const credentials = fileOf(known, "broker.creds");
  const [{ broker }] = await startBrokers([nats.url], { credentials });
  const cluster = { servers: nats.url, credentials: fileOf(stranger) };
  await expectError(Broker.start({ cluster }), "UNAUTHORIZED", "NATS");

  const warnings = [];
  broker.on("warning", ({ message }) => warnings.push(message));
  write("broker.creds", "half written");
  admit(stranger);
  nats.signal("SIGHUP");
  await statsReach(broker, { cluster: { connected: false } });
  await eventually(() => expect(warnings.join()).toMatch(/Authorization/i));
  fileOf(stranger, "broker.creds");
  await statsReach(broker, { cluster: { connected: true, disconnects: 1 } });

  rmSync(credentials);
  await nats.kill();
  await nats.start();
  await statsReach(broker, { cluster: { connected: true, disconnects: 2 } });
});

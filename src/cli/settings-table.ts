import { DEFAULT_URL } from "../util/address";
import { quote } from "../util/names";
import { folderPath, parseSettings, type Values } from "./config-file";
import { InputError } from "./failure";
import { readTextFile } from "./text-input";
import { duration, integer, mode, size, type Unit } from "./units";

/** How the text of a flag or a variable becomes a value. */
export interface Kind {
  /** In commander's notation. A switch has none, and is given "true" or "false". */
  argument: string;
  parse: (text: string) => unknown;
}

export interface Setting {
  /** The option's path in the API and the config file. */
  key: string;
  kind: Kind;
  help: string;
  /** Of the flag and the variable. Default: the key in kebab case, less a final `Ms`. */
  name?: string;
  /** A secret has no flag, since `ps` shows those. */
  only?: "flag" | "variable";
}

function isOn(text: string): boolean {
  if (/^(true|yes|on|1)$/i.test(text)) return true;
  if (/^(false|no|off|0)$/i.test(text)) return false;
  throw new InputError(`expected true or false, not ${quote(text)}`);
}

function readKeys(path: string): Values {
  const text = readTextFile(path).trim();
  const keys = (text.length === 40 ? { secretKey: text } : parseSettings(text)) as Values | null;
  if (!keys?.secretKey) throw new InputError("expected a file from `headrace keygen`");
  return { publicKey: keys.publicKey, secretKey: keys.secretKey };
}

const of = ({ name, parse }: Unit): Kind => ({ argument: `<${name}>`, parse });
const text = (what: string): Kind => ({ argument: `<${what}>`, parse: (given) => given });
const list = (what: string, separator = /,/): Kind => ({
  argument: `<${what}...>`,
  parse: (given) => given.split(separator).map((item) => item.trim()),
});
const number = of(integer);
const toggle: Kind = { argument: "", parse: isOn };
/** Turns a group of options on or off. Any option inside it turns it on too. */
const section: Kind = { argument: "", parse: (given) => (isOn(given) ? {} : undefined) };
const sectionOrPort: Kind = {
  argument: "[port]",
  parse: (given) => (/^\d+$/.test(given) ? { port: Number(given) } : section.parse(given)),
};
const folder: Kind = { argument: "<folder>", parse: (given) => folderPath(given, ".") };
const json: Kind = { argument: "<json>", parse: parseSettings };
// A socket's path may hold a comma.
const urls = list("url", /,(?=\s*\w+:\/\/)/);
const keyPairFile: Kind = { argument: "<file>", parse: readKeys };
const secretKeyFile: Kind = { argument: "<file>", parse: (path) => readKeys(path).secretKey };

// prettier-ignore
export const BROKER_SETTINGS: readonly Setting[] = [
  { key: "listen", kind: urls, help: `tcp:// or ipc:// addresses (default: ${DEFAULT_URL})` },
  { key: "listen", name: "url", only: "flag", kind: urls, help: "the same as --listen" },
  { key: "dataDir", kind: folder, help: "store named channels in this folder, so that they outlast the process" },
  { key: "sync", kind: text("mode"), help: "always: confirm a send once it is synced to the disk (the default); periodic: once it is written" },
  { key: "ttlMs", kind: of(duration), help: "how long a message lives (default: 60s, and for ever on a durable or dead-letter channel)" },
  { key: "groupTtlMs", kind: of(duration), help: "how long a membership lives (default: 1d)" },
  { key: "capacity", kind: number, help: "messages in one channel (default: 100000, and no limit on a durable channel)" },
  { key: "maxChannelBytes", kind: of(size), help: "bytes in one channel (default: 64MiB, and no limit on a durable channel)" },
  { key: "maxMemoryBytes", kind: of(size), help: "bytes of memory in the whole broker (default: 1GiB)" },
  { key: "maxDiskBytes", kind: of(size), help: "bytes of stored messages (default: 10GiB, or twice the limit on memory if that is more)" },
  { key: "maxMessageBytes", kind: of(size), help: "bytes in one message (default: 4MiB)" },
  { key: "maxOutboxBytes", kind: of(size), help: "unconfirmed bytes from one client" },
  { key: "maxClients", kind: number, help: "the limit on clients" },
  { key: "maxChannels", kind: number, help: "the limit on channels" },
  { key: "maxGroups", kind: number, help: "the limit on groups" },
  { key: "maxMemberships", kind: number, help: "the limit on memberships" },
  { key: "maxSubscriptions", kind: number, help: "the limit on subscriptions" },
  { key: "channels", kind: json, help: 'rules, such as [{"match": "jobs.*", "ttlMs": "1h"}]' },
  { key: "graceMs", kind: of(duration), help: "how long a link outlives a broken connection" },
  { key: "silenceMs", kind: of(duration), help: "how long a connected client may be silent" },
  { key: "reclaimMs", kind: of(duration), help: "how long a job waits for its worker after a restart" },
  { key: "busyPollUs", kind: number, help: "microseconds of polling before a sleep, or 0 for none" },
  { key: "ipcMode", kind: of(mode), help: "the permissions of ipc sockets (default: 600)" },
  { key: "insecure", kind: toggle, help: "allow addresses beyond loopback, open to all who reach them" },
  { key: "security.secretKey", name: "secret-key-file", kind: secretKeyFile, help: "the broker's key, from `headrace keygen`" },
  { key: "security.secretKey", name: "secret-key", only: "variable", kind: text("key"), help: "the broker's secret key" },
  { key: "security.clients", name: "client-keys", kind: list("key"), help: "the public keys that may connect" },
  { key: "metrics", kind: sectionOrPort, help: "serve /metrics and /healthz (default port: 9464)" },
  { key: "metrics.host", kind: text("host"), help: "their address (default: 127.0.0.1)" },
  { key: "dashboard", kind: sectionOrPort, help: "serve the dashboard, and print its address (default port: 9465)" },
  { key: "dashboard.host", kind: text("host"), help: "its address (default: 127.0.0.1)" },
  { key: "dmb", kind: section, help: "also open django-message-broker's two ports" },
  { key: "dmb.host", kind: text("host"), help: "their address (default: 127.0.0.1)" },
  { key: "dmb.port", kind: number, help: "the first of them (default: 5556; 0 picks a free pair)" },
  { key: "dmb.subscriberTtlMs", kind: of(duration), help: "how long a DMB subscription lasts (default: 1d)" },
  { key: "zeromq", kind: json, help: 'sockets for plain ZeroMQ programs, such as [{"socket": "pull", "bind": "tcp://127.0.0.1:5557", "name": "jobs"}]' },
  { key: "cluster.servers", kind: list("url"), help: "join other brokers through these NATS servers" },
  { key: "cluster.name", kind: text("name"), help: "keeps deployments apart on one NATS (default: headrace)" },
  { key: "cluster.channels", kind: list("pattern"), help: "channels that JetStream holds for all brokers" },
  { key: "cluster.replicas", kind: number, help: "their copies (default: 3 on a NATS cluster, else 1)" },
  { key: "cluster.credentials", kind: text("file"), help: "a NATS credentials file" },
  { key: "cluster.nats.tls.caFile", name: "cluster-tls-ca", kind: text("file"), help: "the authority that signed NATS's certificate" },
  { key: "cluster.nats.tls.certFile", name: "cluster-tls-cert", kind: text("file"), help: "this broker's certificate for NATS" },
  { key: "cluster.nats.tls.keyFile", name: "cluster-tls-key", kind: text("file"), help: "that certificate's key" },
  { key: "cluster.nats.user", name: "cluster-user", kind: text("name"), help: "the NATS user" },
  { key: "cluster.nats.pass", name: "cluster-password", only: "variable", kind: text("password"), help: "the NATS user's password" },
  { key: "cluster.nats.token", name: "cluster-token", only: "variable", kind: text("token"), help: "a NATS token" },
];

// prettier-ignore
export const CLIENT_SETTINGS: readonly Setting[] = [
  { key: "url", kind: text("url"), help: `the broker's address (default: ${DEFAULT_URL})` },
  { key: "timeoutMs", name: "connect-timeout", kind: of(duration), help: "how long to wait for a broker that does not answer (default: 2s)" },
  { key: "security.serverKey", name: "server-key", kind: text("key"), help: "the broker's public key" },
  { key: "security", name: "key-file", kind: keyPairFile, help: "this client's keys, from `headrace keygen`" },
  { key: "security.publicKey", name: "client-public-key", only: "variable", kind: text("key"), help: "this client's public key" },
  { key: "security.secretKey", name: "client-secret-key", only: "variable", kind: text("key"), help: "this client's secret key" },
];

export function nameOf({ key, name }: Setting): string {
  const words = key.replace(/Ms$/, "").replace(/[A-Z]/g, "-$&");
  return name ?? words.replaceAll(".", "-").toLowerCase();
}

export function variableOf(setting: Setting): string | undefined {
  if (setting.only === "flag") return undefined;
  return `HEADRACE_${nameOf(setting).replaceAll("-", "_").toUpperCase()}`;
}

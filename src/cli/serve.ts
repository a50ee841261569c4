import { once } from "node:events";
import { DEFAULT_URL, formatAddress, withoutSecrets } from "../util/address";
import { Broker } from "../broker/broker";
import { resolveKeylessHost, resolveListener } from "../util/listen-address";
import type { BrokerOptions } from "../api/broker";
import type { Stats } from "../api/stats";
import { quote } from "../util/names";
import { deadLetterWarnings, ruleBookOf } from "../broker/native";
import { brokerOptions } from "../broker/options";
import { hiddenRules } from "../broker/rule-checks";
import { addressOf } from "../zeromq/address";
import { type Path, readConfigFile, type Values } from "./config-file";
import { InputError, reworded } from "./failure";
import { isObject, Settings } from "./settings";
import { BROKER_SETTINGS } from "./settings-table";
import { log, print, stopController } from "./terminal";
import { inShellTerms } from "./wording";

const CHANNELS_PER_PAGE = 10_000;

/** The schema checks neither addresses nor the folder. This finds what a later failure is about. */
function optionBlamedBy(message: string, options: BrokerOptions): Path | undefined {
  if (message.startsWith("The data directory ")) return ["dataDir"];
  const { listen = [], zeromq = [] } = options;
  const urls = [
    ...[listen]
      .flat()
      .map((url, at) => ({ url, path: Array.isArray(listen) ? ["listen", at] : ["listen"] })),
    ...zeromq.map(({ bind, connect }, at) => ({ url: bind ?? connect!, path: ["zeromq", at] })),
  ];
  // The advice has the default address as its example.
  const [problem = ""] = message.split(" Write it as ");
  // Of two addresses that start alike, the longer is the one that was named.
  const [named] = urls
    .filter(({ url }) => problem.includes(withoutSecrets(url)))
    .sort((a, b) => b.url.length - a.url.length);
  if (named) return named.path;
  for (const [key, section] of Object.entries(options)) {
    if (!isObject(section)) continue;
    const { host, port } = section;
    if (typeof host === "string" && message.includes(host)) return [key, "host"];
    if (typeof port === "number" && message.includes(`:${port}`)) return [key, "port"];
  }
  return undefined;
}

/** What `Broker.start` checks of the addresses before it binds them. */
async function checkAddresses(options: BrokerOptions): Promise<void> {
  const { listen, security, insecure, dmb, zeromq, metrics, dashboard } =
    brokerOptions.parse(options);
  for (const url of listen) await resolveListener(url, insecure || security !== undefined);
  for (const socket of zeromq) await addressOf(socket, insecure);
  for (const extension of [dmb, metrics, dashboard])
    if (extension) await resolveKeylessHost(extension, insecure);
}

/** Calls `use` with the options, and says where an address or folder that it refuses was given. */
async function withOptions<Result>(
  settings: Settings,
  use: (options: BrokerOptions) => Promise<Result>,
): Promise<Result> {
  const options: BrokerOptions = { listen: DEFAULT_URL, ...settings.values };
  try {
    return await use(options);
  } catch (error) {
    throw reworded(error, (message) => {
      const origin = settings.originOf(optionBlamedBy(message, options) ?? []);
      return origin ? `${origin}: ${message}` : message;
    });
  }
}

function describe(broker: Broker, { dataDir, zeromq = [] }: BrokerOptions): string[] {
  const lines = broker.endpoints.map((endpoint) => `Listening on ${endpoint}`);
  if (broker.dmbEndpoint) {
    const data = formatAddress({ scheme: "tcp", ...broker.dmbEndpoint });
    lines.push(`DMB data on ${data}, signalling on port ${broker.dmbEndpoint.port + 1}`);
  }
  for (const [at, { socket, name, bind }] of zeromq.entries()) {
    const place = `${bind ? "on" : "connecting to"} ${broker.zeromqEndpoints[at]}`;
    lines.push(`ZeroMQ ${socket} socket for ${quote(name)} ${place}`);
  }
  if (broker.metricsUrl) lines.push(`Metrics on ${broker.metricsUrl}`);
  if (broker.dashboardUrl) lines.push(`Dashboard on ${broker.dashboardUrl}`);
  if (dataDir) lines.push(`Storing durable channels in ${dataDir}`);
  return lines;
}

/** Takes out the rules that never apply, so that the broker does not warn of them a second time. */
function removeHiddenRules(settings: Settings): string[] {
  const { channels = [] } = settings.values as BrokerOptions;
  const hidden = hiddenRules(channels);
  settings.values.channels = channels.filter((_, index) => !hidden.some(({ at }) => at === index));
  return hidden.map(({ at, problem }) => `${settings.originOf(["channels", at])}: ${problem}`);
}

/** What `Broker.start` would warn of. It is no mistake, since such a loss may be meant. */
function logUnstoredDeadLetters(settings: Settings): void {
  const options = brokerOptions.parse(settings.values);
  // Other options can be checked where the addon is not built.
  if (options.dataDir === undefined || options.channels.length === 0) return;
  for (const text of deadLetterWarnings(ruleBookOf(options)))
    log(`warning: ${settings.originOf(["channels"])}: ${text}`);
}

/** The messages that end with the broker. */
async function unstored(
  broker: Broker,
  options: BrokerOptions,
): Promise<Pick<Stats, "queued" | "inFlight">> {
  const stats = await broker.stats();
  if (options.dataDir === undefined || stats.queued === 0) return stats;
  const { ruleFor } = ruleBookOf(brokerOptions.parse(options));
  const total = { queued: 0, inFlight: 0 };
  const client = await broker.connect();
  let cursor: number | undefined;
  do {
    const page = await client.listChannels({ cursor, limit: CHANNELS_PER_PAGE });
    for (const { name, depth, inFlight } of page.channels) {
      if (ruleFor(name).isDurable) continue;
      total.queued += depth - inFlight;
      total.inFlight += inFlight;
    }
    cursor = page.cursor;
  } while (cursor !== undefined);
  return total;
}

async function logDiscarded(broker: Broker, options: BrokerOptions): Promise<void> {
  // A broker that has failed has said so.
  const { queued = 0, inFlight = 0 } =
    (await unstored(broker, options).catch(() => undefined)) ?? {};
  // Those in flight have reached a client, which may well have dealt with them.
  if (queued === 0) return;
  const unacknowledged = inFlight > 0 ? `, and ${inFlight} in flight` : "";
  log(
    `stopping: discarding ${queued} queued ${queued === 1 ? "message" : "messages"}${unacknowledged}.`,
  );
}

export async function serve(flags: Values & { config?: string }): Promise<void> {
  const file = flags.config ?? process.env.HEADRACE_CONFIG;
  const settings = new Settings(BROKER_SETTINGS, flags, file ? readConfigFile(file) : undefined);
  settings.validate(brokerOptions);
  const hidden = removeHiddenRules(settings);
  if (flags.check && hidden.length > 0) throw new InputError(hidden.join(" "));
  if (flags.check) {
    logUnstoredDeadLetters(settings);
    return withOptions(settings, checkAddresses);
  }
  for (const problem of hidden) log(`warning: ${problem}`);

  const stopped = once(stopController().signal, "abort");
  await using broker = await withOptions(settings, (options) => Broker.start(options));
  broker.on("warning", (warning) => log(`warning: ${inShellTerms(warning.message)}`));
  const { endpoints, dmbEndpoint, metricsUrl, dashboardUrl } = broker;
  const { dataDir, zeromq } = settings.values as BrokerOptions;
  const zeromqEndpoints = zeromq && broker.zeromqEndpoints;
  const addresses = JSON.stringify({
    endpoints,
    dmbEndpoint,
    zeromqEndpoints,
    metricsUrl,
    dashboardUrl,
    dataDir,
  });
  await print(flags.json ? [addresses] : describe(broker, settings.values));
  await stopped;
  await logDiscarded(broker, settings.values);
}

import { Counter, Gauge, Registry } from "prom-client";
import type { ChannelInfo } from "../api/stats";
import { ownKeysOnly } from "../util/inherited-keys";
import {
  BROKER_METRICS,
  CHANNEL_METRICS,
  EXTENSION_METRICS,
  type ExtensionName,
  type MetricSpec,
  type Source,
} from "./metric-specs";

const EXAMINED_CHANNELS = 5000;
const LABELLED_CHANNELS = 100;
const NO_LABELS = ownKeysOnly({});

/** Prometheus text. Each call has its own registry, so nothing is shared with the host's. */
export async function renderMetrics(source: Source): Promise<string> {
  const [stats, { channels }] = await Promise.all([
    source.stats(),
    source.listChannels({ limit: EXAMINED_CHANNELS }),
  ]);
  const registry = new Registry();
  addMetrics(registry, "headrace", BROKER_METRICS, stats);
  for (const [extension, figures] of Object.entries(EXTENSION_METRICS)) {
    const values = stats[extension as ExtensionName];
    if (values) addMetrics(registry, `headrace_${extension}`, figures, values);
  }
  addChannels(registry, channels);
  return registry.metrics();
}

function addMetrics(
  registry: Registry,
  prefix: string,
  figures: Record<string, MetricSpec>,
  values: object,
): void {
  const registers = [registry];
  for (const [key, [type, name, help]] of Object.entries(figures)) {
    const value =
      Number((values as Record<string, unknown>)[key]) / (key.endsWith("Ms") ? 1000 : 1);
    if (type === "gauge")
      new Gauge({ name: `${prefix}_${name}`, help, registers }).set(NO_LABELS, value);
    else new Counter({ name: `${prefix}_${name}_total`, help, registers }).inc(NO_LABELS, value);
  }
}

function addChannels(registry: Registry, channels: ChannelInfo[]): void {
  const registers = [registry];
  const help = "Channels from which this scrape chose those to label.";
  new Gauge({ name: "headrace_channels_examined", help, registers }).set(
    NO_LABELS,
    channels.length,
  );
  // A process channel's name is random, so each would start series that never come back.
  const named = channels
    .filter(({ name }) => !name.includes("!"))
    .sort((a, b) => b.depth - a.depth);
  // Paused ones have places of their own, so that neither kind can push the other out.
  const paused = named.slice(LABELLED_CHANNELS).filter((row) => row.paused);
  const labelled = [named, paused].flatMap((rows) => rows.slice(0, LABELLED_CHANNELS));
  for (const [suffix, help, read] of CHANNEL_METRICS) {
    const name = `headrace_channel_${suffix}`;
    const gauge = new Gauge({ name, help, labelNames: ["channel"], registers });
    for (const row of labelled) gauge.set(ownKeysOnly({ channel: row.name }), read(row));
  }
  const held = new Gauge({
    name: "headrace_channel_messages_held_back",
    help: "Queued messages that a pause or a limit keeps from starting.",
    labelNames: ["channel", "limit"],
    registers,
  });
  for (const { name, heldBack = 0, heldBackBy } of labelled)
    if (heldBackBy) held.set(ownKeysOnly({ channel: name, limit: heldBackBy }), heldBack);
}

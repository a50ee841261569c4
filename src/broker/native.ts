import { resolve } from "node:path";
import type { ClientKey } from "../api/broker";
import type { PathListener, RuleInForce } from "../api/extension";
import type { StorageStatus } from "../monitoring/storage-monitor";
import { parseAddress } from "../util/address";
import { isLoopback } from "../util/listen-address";
import { quote } from "../util/names";
import { requireAddon } from "./addon-file";
import type { ResolvedOptions } from "./options";
import { type CompleteRule, completeRules } from "./rules";
import { hasSpareCpu } from "./spare-cpu";

const BUSY_POLL_US = 60;

/** What native/addon/settings.cpp reads. */
export interface NativeSettings extends Omit<ResolvedOptions, "channels" | "security"> {
  /** The TCP addresses of `listen` that need no libzmq unless there are keys. */
  loopback: string[];
  busyPollUs: number;
  rules: CompleteRule[];
  defaultRule: CompleteRule;
  /** An absolute path, or empty. */
  dataDir: string;
  sync: "always" | "periodic";
  /** Empty without security. */
  secretKey: string;
  clients: Required<ClientKey>[];
  clustered: boolean;
  clusterChannels: string[];
}

export interface Started {
  readonly endpoints: string[];
  /** Why its listeners are not guarded against a lack of file descriptors; or empty. */
  readonly acceptGuardFailure: string;
}

export interface NativeBroker {
  /** Undefined without a data directory, and after the end. It does not touch the disk. */
  storageStatus(): StorageStatus | undefined;
  /** Copies the frame. An empty one hangs up. */
  submit(port: number, frame: Uint8Array): void;
  /**
   * Calls back once the broker's own thread has answered, or after `onEnd`. A later ping replaces
   * one that is unanswered.
   */
  ping(onPong: () => void): void;
  /** `onEnd` follows. */
  stop(): void;
  /** Waits for the broker's thread, and calls nothing back. Jobs in flight count it as a crash. */
  stopNow(): void;
}

/** native/storage/salvage.h describes each. */
export interface SalvageReport {
  messages: number;
  keys: number;
  memberships: number;
  badRows: number;
  idsInBadRows: number;
  badProgressRows: number;
  repeatableMessages: number;
  missingCommits: number;
  hasMarker: boolean;
  hasSummary: boolean;
  hasEveryRow: boolean;
}

/** The core's answers about one broker's rules. */
export interface RuleBook {
  readonly ruleFor: (channel: string) => RuleInForce;
  /** The durable channels, or patterns of them, whose dead-letter channel is not durable. */
  unstoredDeadLetters(): { source: string; target: string }[];
}

interface Addon {
  readRules(settings: NativeSettings): RuleBook;
  /** Blocks until it is done. `scratch` is a folder for a copy of the files. */
  salvage(directory: string, target: string, scratch: string): SalvageReport;
  /** A failure to listen is an Error with `address` and maybe `code`, and one of storage has `storage`. `onEnd` follows either. */
  start(
    settings: NativeSettings,
    onStart: (outcome: Started | Error) => void,
    onFrames: (portsAndFrames: (number | Buffer)[]) => void,
    onEnd: (failure: string, storageFailure: string) => void,
    onPath: PathListener,
  ): NativeBroker;
  /**
   * Takes an exclusive lock on a file, which it makes if need be; undefined if another has it. The
   * lock lasts until the function that it gives is called or collected, or this thread ends.
   */
  tryLock(path: string): (() => void) | undefined;
  /** With its parents, as a broker makes a data directory: synced, so that it outlasts a power cut. */
  makePrivateFolder(path: string): void;
  syncFolder(path: string): void;
}

function isLoopbackTcp(url: string): boolean {
  const address = parseAddress(url);
  return address.scheme === "tcp" && isLoopback(address.host);
}

export function nativeSettings(options: ResolvedOptions, listen: string[]): NativeSettings {
  return {
    ...options,
    listen,
    loopback: process.env.HEADRACE_TCP_SERVER === "libzmq" ? [] : listen.filter(isLoopbackTcp),
    groupTtlMs: Math.ceil(options.groupTtlMs),
    // No worker can return to a broker that does not listen.
    reclaimMs: options.dataDir && options.listen.length > 0 ? Math.ceil(options.reclaimMs) : 0,
    busyPollUs: options.busyPollUs ?? (hasSpareCpu() ? BUSY_POLL_US : 0),
    ...completeRules(options),
    dataDir: options.dataDir === undefined ? "" : resolve(options.dataDir),
    sync: options.sync ?? "always",
    secretKey: options.security?.secretKey ?? "",
    clients: options.security?.clients ?? [],
    clustered: options.cluster !== undefined,
    clusterChannels: options.cluster?.channels ?? [],
  };
}

/** It needs no running broker. */
export function ruleBookOf(options: ResolvedOptions): RuleBook {
  return loadAddon().readRules(nativeSettings(options, []));
}

/** A warning for each channel in which a restart would lose a durable channel's failed messages. */
export function deadLetterWarnings(rules: RuleBook): string[] {
  return rules
    .unstoredDeadLetters()
    .map(
      ({ source, target }) =>
        `${quote(source)} is durable, but its dead-letter channel ${quote(target)} is not, so a restart ` +
        "loses the messages that failed. Give that channel a rule with `durable: true`, ahead of any " +
        "other that covers it, or choose another `deadLetter`.",
    );
}

let hasWarnedOfGuard = false;

/** The guard is one for the whole process, so its failure is reported once. */
export function warnIfUnguarded({ acceptGuardFailure }: Started): void {
  if (!acceptGuardFailure || hasWarnedOfGuard) return;
  hasWarnedOfGuard = true;
  process.emitWarning(
    `The broker could not patch libzmq's accept (${acceptGuardFailure}). If this process runs out ` +
      "of file descriptors, a new connection may abort it. Keep `ulimit -n` well above maxClients.",
    "HeadraceWarning",
  );
}

let addon: Addon | undefined;

/** Loaded on first use, so that a client runs where the addon is not built. */
export function loadAddon(): Addon {
  return (addon ??= requireAddon() as Addon);
}

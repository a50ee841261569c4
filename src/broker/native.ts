import { existsSync } from "node:fs";
import { createRequire } from "node:module";
import { join, resolve } from "node:path";
import type { ClientKey } from "../api/broker";
import { messageOf } from "../api/errors";
import type { CompleteRule } from "../api/extension";
import type { StorageStatus } from "../monitoring/storage-monitor";
import { requireSpareDescriptors } from "../util/descriptors";
import type { ResolvedOptions } from "./options";
import { completeRules } from "./rules";

/** What native/addon/settings.cpp reads. */
export interface NativeSettings extends Omit<ResolvedOptions, "channels" | "security"> {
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

interface Addon {
  /** Blocks until it is done. `scratch` is a folder for a copy of the files. */
  salvage(directory: string, target: string, scratch: string): SalvageReport;
  /** A failure to listen is an Error with `errno` and `address`, and one of storage has `storage`. `onEnd` follows either. */
  start(
    settings: NativeSettings,
    onStart: (outcome: Started | Error) => void,
    onFrames: (portsAndFrames: (number | Buffer)[]) => void,
    onEnd: (failure: string, storageFailure: string) => void,
  ): NativeBroker;
  /**
   * Takes an exclusive `flock` on a file, which it makes if need be; undefined if another has it. The
   * lock lasts until the function that it gives is called or collected, or this thread ends.
   */
  tryLock(path: string): (() => void) | undefined;
}

export function nativeSettings(options: ResolvedOptions, listen: string[]): NativeSettings {
  return {
    ...options,
    listen,
    groupTtlMs: Math.ceil(options.groupTtlMs),
    ...completeRules(options),
    dataDir: options.dataDir === undefined ? "" : resolve(options.dataDir),
    sync: options.sync ?? "always",
    secretKey: options.security?.secretKey ?? "",
    clients: options.security?.clients ?? [],
    clustered: options.cluster !== undefined,
    clusterChannels: options.cluster?.channels ?? [],
  };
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

const PACKAGE_ROOT = join(__dirname, "../..");
const PLATFORM = `${process.platform}-${process.arch}`;
/** One built here comes first, since building is the remedy for a bundled one that will not load. */
const ADDON_FOLDERS = ["build/addon/Release", `prebuilds/${PLATFORM}`];

function howToBuild(): string {
  const folder = `'${PACKAGE_ROOT.replaceAll("'", "'\\''")}'`;
  return `Clients work without it. To build it, run: npm run build:addon --prefix ${folder}`;
}

/** Loaded on first use, so that a client runs where the addon is not built. */
export function loadAddon(): Addon {
  const paths = ADDON_FOLDERS.map((folder) => join(PACKAGE_ROOT, folder, "headrace.node"));
  const path = paths.find(existsSync);
  if (!path) throw new Error(`The broker's addon is not built for ${PLATFORM}. ${howToBuild()}`);
  // Or the loader would report a lack of descriptors as a missing file.
  requireSpareDescriptors(4);
  try {
    return createRequire(__filename)(path) as Addon;
  } catch (cause) {
    throw new Error(`The broker's addon did not load (${messageOf(cause)}). ${howToBuild()}`, {
      cause,
    });
  }
}

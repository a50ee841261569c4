// Where the processes that share a broker meet: the file that elects the host, and the socket.
import { once } from "node:events";
import { existsSync } from "node:fs";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import { HeadraceError, messageOf } from "../api/errors";
import { type Address, formatAddress, parseAddress } from "../util/address";
import { resolveListener } from "../util/listen-address";
import { quote } from "../util/names";
import { clearInterval, setInterval } from "../util/timers";
import { openSocket } from "../wire/zmtp";
import { loadAddon } from "./native";
import type { ResolvedOptions } from "./options";
import { storageFailure } from "./storage";

/** How often a host makes sure that the file it has locked is still the one at the path. */
export const RELOCK_MS = 500;

const LOOPBACK_FOR: Record<string, string> = { "0.0.0.0": "127.0.0.1", "::": "::1" };

function unshareable(problem: string): HeadraceError {
  return new HeadraceError(
    "INVALID_OPTION",
    `startOrJoin() needs an address that every process knows, but ${problem}. ` +
      `Set \`listen\` to one such as ipc:///run/app/broker.sock.`,
  );
}

function makeDataDir(path: string): void {
  try {
    loadAddon().makePrivateFolder(path);
  } catch (cause) {
    throw storageFailure({ storage: "unusable", message: messageOf(cause) }, path)!;
  }
}

function lockPathFor(address: Address, dataDir: string | undefined): string {
  if (address.scheme === "ipc") return `${address.path}.lock`;
  if (dataDir !== undefined) return join(dataDir, "host.lock");
  // On Windows each user has a temporary folder, and a file's name cannot hold a colon.
  const owner = process.getuid
    ? `${process.getuid()}-${address.host}`
    : address.host.replaceAll(":", "_");
  return join(tmpdir(), `headrace-${owner}-${address.port}.lock`);
}

export class Election {
  /** Where clients connect. */
  readonly url: string;
  /** No member deletes it, or two processes could each lock a file of this name. */
  readonly lockPath: string;
  readonly #addon = loadAddon();

  private constructor(
    private readonly address: Address,
    dataDir: string | undefined,
  ) {
    this.url = formatAddress(address);
    this.lockPath = lockPathFor(address, dataDir);
  }

  /** `dataDir` is absolute. */
  static async of({ listen, dataDir, insecure, security }: ResolvedOptions): Promise<Election> {
    const mayBePublic = insecure || security !== undefined;
    const urls = await Promise.all(listen.map((url) => resolveListener(url, mayBePublic)));
    const addresses = urls.map(parseAddress);
    if (addresses.some((address) => address.scheme === "tcp" && address.port === 0)) {
      throw unshareable("port 0 would be another port for each host");
    }
    const address = addresses.find(({ scheme }) => scheme === "ipc") ?? addresses[0];
    if (!address) throw unshareable("it was given none");
    if (address.scheme === "tcp") address.host = LOOPBACK_FOR[address.host] ?? address.host;
    const election = new Election(address, dataDir);
    if (dirname(election.lockPath) === dataDir) makeDataDir(dataDir);
    return election;
  }

  /** Gives the function that unlocks, or undefined while another holds the lock. */
  tryLock(): (() => void) | undefined {
    try {
      return this.#addon.tryLock(this.lockPath);
    } catch (cause) {
      throw new HeadraceError(
        "INVALID_OPTION",
        `Cannot lock ${quote(this.lockPath)}, which elects the broker's host (${messageOf(cause)}). ` +
          "Its folder must exist and be writable, and every process must run as the same user.",
        { cause },
      );
    }
  }

  /** Moves a lock to a new file whenever its own is deleted. Gives the function that ends both. */
  keepLock(unlock: () => void): () => void {
    const timer = setInterval(() => {
      try {
        // The file that it holds cannot be locked twice, so one that can be is another.
        const unlockNew = this.tryLock();
        if (!unlockNew) return;
        unlock();
        unlock = unlockNew;
      } catch {
        // Its folder is gone, and nobody else can lock there either.
      }
    }, RELOCK_MS).unref();
    return () => {
      clearInterval(timer);
      unlock();
    };
  }

  /** Whether the file is gone from a folder in which a living host would make it anew. */
  lockFileIsMissing(): boolean {
    return !existsSync(this.lockPath) && existsSync(dirname(this.lockPath));
  }

  /** A host listens only once it has loaded its data. */
  async hostIsListening(): Promise<boolean> {
    const socket = openSocket(this.address);
    try {
      await once(socket, "connect");
      return true;
    } catch (error) {
      // Waiting would not cure any other error, which `connect` will report.
      return !["ENOENT", "ECONNREFUSED"].includes((error as NodeJS.ErrnoException).code ?? "");
    } finally {
      socket.destroy();
    }
  }
}

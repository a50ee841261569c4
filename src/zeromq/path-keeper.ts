import { lstatSync } from "node:fs";
import type { Server } from "node:net";
import type { PathListener } from "../api/extension";
import { formatAddress } from "../util/address";
import { removeDeadSocket } from "../util/listen";
import { clearTimeout, setTimeout } from "../util/timers";

const CHECK_MS = 1000;

/** Tells a file from any other that takes its path. Undefined if none can be found there. */
function fileAt(path: string): string | undefined {
  try {
    const { dev, ino } = lstatSync(path, { bigint: true });
    return `${dev}:${ino}`;
  } catch {
    return undefined;
  }
}

/** Owns a server on a Unix socket, and replaces it when its file is deleted. Connections go on. */
export class PathKeeper {
  /** Undefined while there is no server. */
  private file: string | undefined;
  private hasFailed = false;
  private isClosed = false;
  private timer: NodeJS.Timeout | undefined;

  constructor(
    private readonly path: string,
    private server: Server | undefined,
    private readonly listen: () => Promise<Server>,
    private readonly onPath: PathListener,
  ) {
    this.file = fileAt(path);
    this.checkLater();
  }

  close(): void {
    this.isClosed = true;
    clearTimeout(this.timer);
    this.server?.close();
  }

  private checkLater(): void {
    this.timer = setTimeout(() => void this.check(), CHECK_MS).unref();
  }

  private async check(): Promise<void> {
    const hasPath = this.file !== undefined && fileAt(this.path) === this.file;
    const failure = hasPath ? undefined : await this.restore().catch((error: Error) => error);
    if (this.isClosed) return void this.server?.close();
    if (!hasPath || this.hasFailed) {
      const address = formatAddress({ scheme: "ipc", path: this.path });
      this.onPath(address, (failure?.cause as Error | undefined) ?? failure);
    }
    this.hasFailed = failure !== undefined;
    this.checkLater();
  }

  private async restore(): Promise<undefined> {
    await removeDeadSocket(this.path);
    // Closing a server deletes whatever is at its path, so it must wait until nothing is.
    if (fileAt(this.path)) throw Object.assign(new Error("It is taken."), { code: "EADDRINUSE" });
    if (this.isClosed) return;
    this.server?.close();
    this.server = this.file = undefined;
    this.server = await this.listen();
    this.file = fileAt(this.path);
  }
}

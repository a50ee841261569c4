import type { ExtensionHost, PathListener } from "../api/extension";

/** Turns the news of ipc addresses that have lost their files into health and warnings. */
export class PathMonitor {
  private readonly problemsByAddress = new Map<string, string>();

  constructor(private readonly warn: ExtensionHost["warn"]) {}

  /** A sentence for each address at which no client can connect. */
  problems(): Iterable<string> {
    return this.problemsByAddress.values();
  }

  readonly onPath: PathListener = (address, failure) => {
    const lost = `The socket file of ${address} was deleted or replaced`;
    if (!failure) {
      this.problemsByAddress.delete(address);
      this.warn("socket.restored", `${lost}, and the broker listens there again.`);
      return;
    }
    const text =
      (failure as NodeJS.ErrnoException).code === "EADDRINUSE"
        ? `${lost}, and something else has its path, so no new client reaches this broker there. ` +
          "If that is another broker, stop one of the two."
        : `${lost}, and the broker cannot listen there again (${failure.message}). ` +
          "Its folder must exist and be writable.";
    if (this.problemsByAddress.get(address) === text) return;
    this.problemsByAddress.set(address, text);
    this.warn("socket.lost", text);
  };
}

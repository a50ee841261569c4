import type { ExtensionHost } from "../api/extension";
import type { ZeromqStats } from "../api/stats";

/** Counts one socket's losses into the gateway's figures, and warns of each. */
export class Tally {
  constructor(
    readonly counts: ZeromqStats,
    private readonly host: ExtensionHost,
    /** Names the socket in warnings. */
    private readonly label: string,
  ) {}

  dropped(reason: string, count = 1): void {
    this.counts.dropped += count;
    const text = `${this.label} dropped a message. ${reason}`;
    for (let each = 0; each < count; each++) this.host.warn("zeromq.dropped", text);
  }

  unreachable(reason: string): void {
    this.host.warn("zeromq.unreachable", `${this.label} cannot connect: ${reason}.`);
  }

  refused(reason: string): void {
    this.counts.refused++;
    this.host.warn("zeromq.refused", `${this.label} refused a peer: ${reason}.`);
  }
}

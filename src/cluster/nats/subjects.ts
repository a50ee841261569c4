import { createHash } from "node:crypto";

/** The NATS subjects of one cluster. */
export class Subjects {
  readonly roster: string;
  readonly returns: string;

  constructor(private readonly cluster: string) {
    this.roster = `${cluster}.roster`;
    this.returns = `${cluster}.returns`;
  }

  /** Where a broker gets its envelopes. */
  peer(broker: string): string {
    return `${this.cluster}.peer.${broker}`;
  }

  /** Where NATS tells a broker that nobody got an envelope of its. */
  bounce(broker: string, peer: string, sequence: number | "*"): string {
    return `${this.cluster}.bounce.${broker}.${peer}.${sequence}`;
  }

  /** Where brokers of version 1 send ops for clients' channels. */
  get firstVersionClients(): string {
    return `${this.cluster}.client.*`;
  }

  /** A stream's name is also a folder's, so it is short and has no case to lose. */
  queue(channel: string): { stream: string; subject: string } {
    const digest = createHash("sha256").update(channel).digest("hex").slice(0, 32);
    return {
      stream: `${this.cluster}_queue_${digest}`,
      subject: `${this.cluster}.queue.${digest}`,
    };
  }

  get returnsStream(): string {
    return `${this.cluster}_returns`;
  }
}

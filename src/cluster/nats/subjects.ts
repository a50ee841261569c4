import { createHash } from "node:crypto";

const PLAIN = /^[\w-]+(\.[\w-]+)*$/;

/** Bytes that NATS gives a meaning, or that are not plain ASCII, become `%XX`. */
function tokenOf(text: string): string {
  if (text === "") return "%";
  return text.replace(/[^A-Za-z0-9_-]+/g, (unsafe) =>
    Buffer.from(unsafe).toString("hex").replace(/../g, "%$&"),
  );
}

/** The NATS subjects of one cluster. No two names share one. */
export class Subjects {
  readonly roster: string;
  readonly returns: string;

  constructor(private readonly cluster: string) {
    this.roster = `${cluster}.roster`;
    this.returns = `${cluster}.returns`;
  }

  /** A pattern gets the wildcard of its whole tokens, so `price*` receives more than it matches. */
  group(pattern: string): string {
    if (PLAIN.test(pattern)) return `${this.cluster}.group.${pattern}`;
    const tokens = pattern.split(".").map(tokenOf);
    if (pattern.endsWith("*")) tokens[tokens.length - 1] = ">";
    return `${this.cluster}.group.${tokens.join(".")}`;
  }

  service(name: string): string {
    return `${this.cluster}.service.${tokenOf(name)}`;
  }

  client(id: string): string {
    return `${this.cluster}.client.${id}`;
  }

  departedClient(client: string): string {
    return `${this.cluster}.absent.${client}`;
  }

  broker(id: string): string {
    return `${this.cluster}.broker.${id}`;
  }

  remoteOp(broker: string, id: number | "*"): string {
    return `${this.cluster}.exchange.${broker}.${id}`;
  }

  probe(broker: string, id: number | "*"): string {
    return `${this.cluster}.probe.${broker}.${id}`;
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

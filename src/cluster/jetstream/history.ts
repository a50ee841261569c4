import type { StoredMsg } from "@nats-io/jetstream";
import { loadNats } from "../nats/connection";
import type { Receipt } from "./delivery";
import type { JetStream } from "./stream";

const STANDING = "Headrace-Standing";

/**
 * What became of a delivery. It was "cleared" if it is known not to have crashed or hung a worker.
 * It was "last" if it began the message's last attempt, alone.
 */
export type Standing = "cleared" | "last" | "unknown";

export interface History {
  /** How many of the message's deliveries cost it no attempt. */
  returns: number;
  standing: Standing;
}

/**
 * Keeps what JetStream does not about each message that came back: how many of its deliveries no
 * application saw, how the previous one ended, and why its last attempt failed.
 */
export class Histories {
  private reopening: Promise<void> | undefined;

  /** `open` makes the stream that holds them. */
  constructor(
    private readonly jetStream: JetStream,
    private readonly open: () => Promise<void>,
  ) {}

  /** What came before this delivery. */
  async of(stream: string, receipt: Receipt): Promise<History> {
    const record = await this.read(this.subjectOf(stream, receipt));
    const returns = Math.min(Number(record?.string() ?? 0), receipt.count - 1);
    const [standing, count] = record?.header.get(STANDING).split(" ") ?? [];
    // Nothing is known of a delivery that came after the record.
    const holds = standing === "last" || Number(count) === receipt.count - 1;
    return { returns, standing: holds ? (standing as Standing) : "unknown" };
  }

  async record(stream: string, receipt: Receipt, { returns, standing }: History): Promise<void> {
    const headers = loadNats().headers();
    headers.set(STANDING, `${standing} ${receipt.count}`);
    const subject = this.subjectOf(stream, receipt);
    await this.inStream(() => this.jetStream.client.publish(subject, String(returns), { headers }));
  }

  async errorOf(stream: string, receipt: Receipt): Promise<string> {
    return (await this.read(`${this.subjectOf(stream, receipt)}.error`))?.string() ?? "";
  }

  async recordError(stream: string, receipt: Receipt, error: string): Promise<void> {
    const subject = `${this.subjectOf(stream, receipt)}.error`;
    await this.inStream(() => this.jetStream.client.publish(subject, error));
  }

  private read(subject: string): Promise<StoredMsg | null> {
    const { manager, subjects } = this.jetStream;
    return this.inStream(() =>
      manager.streams.getMessage(subjects.returnsStream, { last_by_subj: subject }),
    );
  }

  /** The stream is made again if it has been deleted, or NATS has lost its storage. */
  private async inStream<Result>(attempt: () => Promise<Result>): Promise<Result> {
    try {
      return await attempt();
    } catch (error) {
      if (error instanceof loadNats().TimeoutError) throw error;
      await (this.reopening ??= this.open().finally(() => (this.reopening = undefined)));
      return attempt();
    }
  }

  private subjectOf(stream: string, { sequence, storedAt }: Receipt): string {
    return `${this.jetStream.subjects.returns}.${stream}.${sequence}-${storedAt}`;
  }
}

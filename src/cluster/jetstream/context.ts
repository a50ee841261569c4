import type { Failure } from "../../api/jobs";
import type { NatsPublisher } from "../nats/publisher";
import type { JetStreamHealth } from "./health";
import type { Delivery } from "./delivery";
import type { Histories } from "./history";
import type { PullBudget } from "./pull-budget";
import type { RunningClock } from "./running-clock";
import type { JetStream } from "./stream";
import type { StreamPublisher } from "./stream-publisher";

/** What this broker has done with the messages of cluster channels. */
export const NO_COUNTS = { stored: 0, consumed: 0, expired: 0, dropped: 0, deadLettered: 0 };
export type QueueCounters = typeof NO_COUNTS;

/** What all the cluster channels of a broker share. */
export interface QueueContext {
  readonly publisher: NatsPublisher;
  readonly streamPublisher: StreamPublisher;
  readonly health: JetStreamHealth;
  readonly jetStream: JetStream;
  readonly histories: Histories;
  readonly pullBudget: PullBudget;
  readonly clock: RunningClock;
  readonly counters: QueueCounters;
  warn: (text: string) => void;
  /** Resolves to false if the channel has no room. */
  sendDeadLetter(channel: string, message: Delivery, failure: Failure): Promise<boolean>;
}

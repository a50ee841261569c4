import type { JetStreamManager, StreamConfig, StreamInfo } from "@nats-io/jetstream";
import { messageOf } from "../../api/errors";
import { quote } from "../../util/names";
import { ApiCode, codeOf } from "./errors";
import { FIRST_CONSISTENT_NATS } from "./replicas";

/** For a stream that needs no bound of its own, in an account that demands one. */
const REQUIRED_MAX_BYTES = 64 * 1024 * 1024;
const DEFAULT_REPLICAS = 3;

type Config = Partial<StreamConfig> & { name: string };

/** In a stream's configuration, -1 means no limit. */
const higher = (a: number, b = a): number => (a < 0 || b < 0 ? -1 : Math.max(a, b));

/** A stream that has lost its majority may still describe itself. */
export function requireLeader({ cluster }: Pick<StreamInfo, "cluster">): void {
  if (cluster?.replicas?.length && !cluster.leader)
    throw new Error("it has no leader, since too few NATS nodes are up");
}

/** Makes streams, and brings those that exist up to this broker's settings. */
export class StreamAdmin {
  private replicas: number;
  /** The streams that have too few replicas, in the order of their next tries. */
  private readonly underReplicated = new Set<string>();

  constructor(
    private readonly manager: JetStreamManager,
    private readonly chosenReplicas: number | undefined,
    isClustered: boolean,
    private readonly warn: (text: string) => void,
  ) {
    this.replicas = chosenReplicas ?? (isClustered ? DEFAULT_REPLICAS : 1);
  }

  /** Limits are only ever raised, since JetStream deletes what is over a lowered one. */
  async ensure(config: Config, hasExisted = false): Promise<StreamInfo> {
    const { streams } = this.manager;
    let info = await streams.info(config.name).catch(async (error: unknown) => {
      if (codeOf(error) !== ApiCode.StreamNotFound) throw error;
      const made = await this.add(config, this.replicas);
      if (hasExisted)
        this.warn(`${labelOf(made.config)} has lost its stream and messages, and starts empty.`);
      return made;
    });
    const current = info.config;
    const limits = {
      max_msgs: higher(current.max_msgs, config.max_msgs),
      max_bytes: higher(current.max_bytes, config.max_bytes),
      discard: config.discard ?? current.discard,
    };
    const names = Object.keys(limits) as (keyof typeof limits)[];
    if (names.some((name) => limits[name] !== current[name])) {
      info = await streams.update(config.name, limits).catch((error: unknown) => {
        // What the stream holds must still be delivered.
        if (codeOf(error) !== ApiCode.NoStorage) throw error;
        this.warn(`${labelOf(current)} keeps its lower maxBytes: ${messageOf(error)}.`);
        return streams.update(config.name, { ...limits, max_bytes: current.max_bytes });
      });
    }
    if (!this.underReplicated.has(config.name) && !(await this.replicate(info))) {
      this.underReplicated.add(config.name);
      this.warn(
        `${labelOf(current)} has ${current.num_replicas} of ${this.replicas} replicas. ` +
          "It gets the rest as soon as enough NATS nodes can take it.",
      );
    }
    return info;
  }

  /** For replicas that may disagree. The size stays if the account demands one. */
  async ensureWithoutLimits(config: Config, hasExisted: boolean): Promise<StreamInfo> {
    try {
      return await this.ensure({ ...config, max_msgs: -1, max_bytes: -1 }, hasExisted);
    } catch (error) {
      if (codeOf(error) !== ApiCode.MaxBytesRequired) throw error;
    }
    const info = await this.ensure({ ...config, max_msgs: -1 }, hasExisted);
    if (!hasExisted) {
      this.warn(
        `${labelOf(info.config)} can lose messages when it nears its maxBytes, because the NATS ` +
          `account requires that limit. Upgrade NATS to ${FIRST_CONSISTENT_NATS} or later.`,
      );
    }
    return info;
  }

  /** Gives their missing replicas to as many streams as it can now. */
  async addReplicas(): Promise<void> {
    for (const name of [...this.underReplicated]) {
      const isDone = await this.manager.streams.info(name).then(
        (info) => this.replicate(info),
        (error: unknown) => codeOf(error) === ApiCode.StreamNotFound,
      );
      this.underReplicated.delete(name);
      if (!isDone) return void this.underReplicated.add(name);
    }
  }

  /** Gives whether the stream has all the replicas that it should. */
  private async replicate({ config, cluster }: StreamInfo): Promise<boolean> {
    if (config.num_replicas >= this.replicas) return true;
    const mayBeAlone = this.chosenReplicas === undefined;
    // A lone 2.9 server would accept the change, and keep one copy.
    if (!cluster?.name) return mayBeAlone;
    return this.manager.streams.update(config.name, { num_replicas: this.replicas }).then(
      () => true,
      (error: unknown) => mayBeAlone && codeOf(error) === ApiCode.NotClustered,
    );
  }

  private async add(config: Config, replicas: number): Promise<StreamInfo> {
    try {
      return await this.manager.streams.add({ ...config, num_replicas: replicas });
    } catch (error) {
      const code = codeOf(error);
      if (code === ApiCode.MaxBytesRequired && config.max_bytes === undefined)
        return this.add({ ...config, max_bytes: REQUIRED_MAX_BYTES }, replicas);
      // A lone server that is a leaf node names a cluster too.
      if (code === ApiCode.NotClustered && this.chosenReplicas === undefined && replicas > 1)
        return this.add(config, (this.replicas = 1));
      // JetStream places a stream only on nodes that are up. A majority is what confirms a send anyway.
      const lacksNodes = code === ApiCode.NoPeers || code === ApiCode.ServerFull;
      if (lacksNodes && replicas - 1 > this.replicas / 2) return this.add(config, replicas - 1);
      throw error;
    }
  }
}

function labelOf({ name, description }: StreamConfig): string {
  return description ? `Cluster channel ${quote(description)}` : `The stream ${name}`;
}

import { namesOf, readReport } from "../../wire/report";
import { OpKind, type Report } from "../../wire/schema";
import type { LocalBroker } from "../local/local-broker";
import { awaitStored, purgedHereOf } from "../ops/bridge-ops";
import * as ops from "../ops/forwarded-ops";
import type { Parcel } from "../ops/parcel";
import { HoldingKind } from "../ops/peer-ops";
import { PendingOp } from "../ops/pending-op";
import type { Peer } from "../peers/peer";
import type { Peers } from "../peers/peers";
import type { RemoteOps } from "./remote-ops";

/** Null stands for this broker. */
type Broker = Peer | null;

/** Puts one op to every broker, and adds up the answers. */
export class ScatterGather {
  constructor(
    private readonly localBroker: LocalBroker,
    private readonly remoteOps: RemoteOps,
    private readonly peers: Peers,
  ) {}

  /** `more` adds to the report's total. */
  async run(pending: PendingOp, more: Promise<number> = Promise.resolve(0)): Promise<void> {
    const { op } = pending;
    const isPurgedHere = op.kind === OpKind.PurgeAll;
    try {
      const asking = this.askAll(
        op,
        isPurgedHere ? awaitStored() : op,
        op.kind === OpKind.GroupDiscard,
      );
      const [added, answers] = await Promise.all([more, asking]);
      const reports = [...answers.values()];
      const purged = added + (isPurgedHere ? purgedHereOf(op) : 0);
      const total = reports.reduce((sum, report) => sum + report.number(), purged);
      pending.answer(ops.result([...new Set(reports.flatMap(namesOf))], total));
    } catch (error) {
      pending.refuse(error);
    }
  }

  /** Adds a cluster channel to a group at one broker only, since each would store its own copy. */
  async addOnce(pending: PendingOp): Promise<void> {
    const { op } = pending;
    try {
      let holders = await this.holdersOf(op);
      await this.ask(holders[0] ?? null, op);
      // Others may be doing the same. Whoever looks last sees them all.
      if (holders.length === 0) holders = await this.holdersOf(op);
      const discard = ops.groupDiscard({ group: op.name, channel: ops.memberOf(op) });
      await Promise.all(holders.slice(1).map((holder) => this.ask(holder, discard)));
      pending.answer(ops.result());
    } catch (error) {
      pending.refuse(error);
    }
  }

  /** The brokers that have a membership, in an order that all agree on. */
  private async holdersOf(add: Parcel): Promise<Broker[]> {
    const query = ops.groupMembers(add.name);
    const answers = await this.askAll(query, query, true);
    const idOf = (broker: Broker): string => (broker ?? this.peers).id;
    return [...answers.keys()]
      .filter((broker) => namesOf(answers.get(broker)!).includes(ops.memberOf(add)))
      .sort((one, other) => (idOf(one) < idOf(other) ? -1 : 1));
  }

  /** A broker that cannot be reached is left out, unless the op needs those that hold its group. */
  private async askAll(
    op: Parcel,
    ownOp: Parcel,
    needsHolders: boolean,
  ): Promise<Map<Broker, Report>> {
    const { all, directory } = this.peers;
    const answers = new Map<Broker, Report>();
    const askOne = async (broker: Broker): Promise<void> => {
      try {
        answers.set(broker, await this.ask(broker, broker ? op : ownOp));
      } catch (error) {
        const { code } = error as { code?: string };
        if (!broker || (code !== "UNREACHABLE" && code !== "OUTCOME_UNKNOWN")) throw error;
        if (needsHolders && directory.holdersOf(HoldingKind.Group, op.name).includes(broker))
          throw error;
      }
    };
    await Promise.all([null, ...all].map(askOne));
    return answers;
  }

  private ask(broker: Broker, op: Parcel): Promise<Report> {
    return new Promise((resolve, reject) => {
      const pending = new PendingOp(op, (answer) => {
        if (answer.kind === OpKind.Result) resolve(readReport(answer.bodies));
        else reject(ops.errorOf(answer));
      });
      if (broker) this.remoteOps.ask(broker, pending);
      else this.localBroker.apply(pending);
    });
  }
}

import { HeadraceError } from "../../api/errors";
import { quote } from "../../util/names";
import type { LocalBroker } from "../local/local-broker";
import { payloadTooLarge } from "../nats/publisher";
import { memberOf } from "../ops/forwarded-ops";
import { HoldingKind } from "../ops/peer-ops";
import type { PendingOp } from "../ops/pending-op";
import type { Peer } from "../peers/peer";
import type { Peers } from "../peers/peers";
import { brokerUnreachable, type RemoteOps } from "./remote-ops";

const isAlive = (peer: Peer): boolean => !peer.isPresumedDead;

/** The client whose process channel the op is about; empty if there is none. */
function ownerOf({ op }: PendingOp): string {
  return /^[^!]*\.([0-9a-f]{24})!/.exec(memberOf(op) || op.name)?.[1] ?? "";
}

/** Sends an op to the one broker that holds its client or a responder for it. */
export class Owners {
  /** For each name's list of holders, so that calls to one name do not use up another's turns. */
  private readonly turns = new WeakMap<readonly Peer[], number>();

  constructor(
    private readonly peers: Peers,
    private readonly remoteOps: RemoteOps,
    private readonly localBroker: LocalBroker,
  ) {}

  toClient(pending: PendingOp): void {
    const { directory, own } = this.peers;
    const name = ownerOf(pending);
    const lastHolder = (kind: HoldingKind): Peer | "here" | undefined =>
      own.has({ kind, name }) ? "here" : directory.holdersOf(kind, name).findLast(isAlive);
    const holder = lastHolder(HoldingKind.Client) ?? lastHolder(HoldingKind.DepartedClient);
    // The client may be at a broker of the other version, to which nothing would ever be sent on.
    if (!holder && this.peers.problem)
      return pending.refuse(new HeadraceError("PROTOCOL_MISMATCH", this.peers.problem));
    // As on one broker, a channel whose client is not linked keeps what it gets until that expires.
    if (!holder || holder === "here") this.applyHere(pending);
    else this.remoteOps.ask(holder, pending);
  }

  /** What is kept here for a client goes on to it as soon as it is known to be elsewhere. */
  applyHere(pending: PendingOp): void {
    this.localBroker.apply(pending);
    const name = ownerOf(pending);
    if (name && !this.peers.own.has({ kind: HoldingKind.Client, name }))
      this.peers.forwardKept(name);
  }

  toResponder(pending: PendingOp, tried: readonly Peer[] = []): void {
    const { name, bodies } = pending.op;
    const { directory, maxPayload } = this.peers;
    if (bodies.length > maxPayload)
      return pending.refuse(payloadTooLarge(bodies.length, maxPayload));
    const listed = directory.holdersOf(HoldingKind.Service, name);
    const turn = this.turns.get(listed) ?? 0;
    this.turns.set(listed, turn + 1);
    const holders = listed.filter(isAlive);
    const untried = holders.filter((peer) => !tried.includes(peer));
    const peer = untried[turn % untried.length];
    if (peer)
      return this.remoteOps.ask(peer, pending, () => this.toResponder(pending, [...tried, peer]));
    if (holders.some(({ isSilent, hasBounced }) => isSilent || hasBounced))
      return pending.refuse(brokerUnreachable());
    const reason = `Nobody in the cluster responds to ${quote(name)}. Call respond() for it first.`;
    pending.refuse(new HeadraceError("NO_RESPONDER", reason));
  }
}

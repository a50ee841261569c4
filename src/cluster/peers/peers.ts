import { randomBytes } from "node:crypto";
import { HeadraceError } from "../../api/errors";
import { sleep } from "../../util/timers";
import type { LocalBroker } from "../local/local-broker";
import type { NatsPublisher } from "../nats/publisher";
import type { Subjects } from "../nats/subjects";
import { GROUP_COPIES, groupMessagesIn, peerNumberOf, UNKNOWN_PEER } from "../ops/bridge-ops";
import { type Parcel, parcel } from "../ops/parcel";
import { type Holding, HoldingKind, holds, knows, PeerOp, readHolds } from "../ops/peer-ops";
import { Directory, OwnHoldings } from "./directory";
import { HEADER_BYTES, ID_BYTES, readHeader, VERSION } from "./envelope";
import { FirstVersionBrokers, MIXED_VERSIONS } from "./first-version";
import { Peer, type PeerHost } from "./peer";

/** Brokers that never met, as when one started during a partition, find each other this soon. */
const HELLO_MS = 2000;
const FORGET_MS = 3_600_000;
/** The longest that a broker which joins waits for the others to say what they hold. */
const JOIN_MS = 2000;
const JOIN_POLL_MS = 5;

/** Gets clients' ops and their answers, and hears when those may have been lost. */
export interface PeerListener {
  receive(peer: Peer, op: Parcel): void;
  /** Nobody got this envelope. */
  bounced(peer: Peer, sequence: number): void;
  /** What began before this envelope to the peer cannot be trusted to be whole. */
  interrupted(peer: Peer, before: number): void;
}

/** Finds the other brokers, and keeps them and this one told of what each holds. */
export class Peers implements PeerHost {
  readonly id = randomBytes(ID_BYTES).toString("hex");
  readonly own = new OwnHoldings((holding, present) => {
    for (const peer of this.byId.values()) peer.send(holds(holding, present));
  });
  readonly directory = new Directory((peer, holding, present) =>
    this.changed(peer, holding, present),
  );
  listener!: PeerListener;

  private readonly byId = new Map<string, Peer>();
  private readonly byNumber = new Map<number, Peer>();
  /** The envelope in which each was last sent the list of all that this broker holds. */
  private readonly lastList = new WeakMap<Peer, number>();
  private readonly haveListed = new WeakSet<Peer>();
  /** Those that have been heard since the last sign of a break. */
  private readonly reachable = new WeakSet<Peer>();
  private readonly firstVersion: FirstVersionBrokers;
  private lastNumber = UNKNOWN_PEER;
  private isAlone = false;
  private hasLeft = false;
  private sinceHelloMs = 0;

  constructor(
    private readonly publisher: NatsPublisher,
    private readonly subjects: Subjects,
    private readonly localBroker: LocalBroker,
    private readonly warn: (text: string) => void,
  ) {
    const hasClient = (name: string): boolean => this.own.has({ kind: HoldingKind.Client, name });
    this.firstVersion = new FirstVersionBrokers(this.id, publisher, subjects, hasClient, warn);
  }

  get maxPayload(): number {
    return this.publisher.maxPayload;
  }

  /** Those that are not presumed dead. */
  get all(): Peer[] {
    return [...this.byId.values()].filter((peer) => peer.hasBeenHeard && !peer.isPresumedDead);
  }

  get problem(): string | undefined {
    return this.firstVersion.arePresent ? MIXED_VERSIONS : undefined;
  }

  /** Resolves once this broker knows what the others hold, so that its first sends reach them. */
  async join(): Promise<void> {
    const { publisher, subjects, id } = this;
    publisher.subscribe(subjects.peer(id), (envelope) => this.read(envelope));
    publisher.subscribe(subjects.bounce(id, "*", "*"), (_, { subject }) =>
      this.readBounce(subject),
    );
    publisher.subscribe(subjects.roster, (hello) => this.readHello(hello));
    this.firstVersion.ask();
    this.sayHello();
    const hasHeardAll = (): boolean =>
      (this.isAlone || this.byId.size > 0) &&
      [...this.byId.values()].every((peer) => this.haveListed.has(peer) || peer.hasBounced);
    await publisher.flush();
    for (
      let waitedMs = 0;
      waitedMs < JOIN_MS && !hasHeardAll() && !this.problem;
      waitedMs += JOIN_POLL_MS
    )
      await sleep(JOIN_POLL_MS);
    if (this.problem) throw new HeadraceError("PROTOCOL_MISMATCH", MIXED_VERSIONS);
  }

  /** They have succeeded here already, so a failure to cross is counted and not refused. */
  sendGroupCopies(copies: Parcel): void {
    const { localBroker, publisher } = this;
    const peer = this.byNumber.get(peerNumberOf(copies));
    const bytes = copies.bodies.length;
    if (peer && (publisher.connected || peer.isPresumedDead)) {
      peer.send(copies);
      void peer.settled().then(() => localBroker.release({ bytes }));
    } else {
      const hasLeft = !peer && peerNumberOf(copies) !== UNKNOWN_PEER;
      localBroker.release({ bytes, uncrossed: hasLeft ? 0 : groupMessagesIn(copies) });
    }
  }

  /** Resolves once every broker that can be reached has applied all that it was sent. */
  async settled(): Promise<void> {
    await Promise.all(Array.from(this.byId.values(), (peer) => peer.settled()));
  }

  leave(): void {
    for (const peer of this.byId.values()) {
      peer.send(parcel(PeerOp.Leaving));
      peer.stopWaiting();
      this.forget(peer);
    }
    this.hasLeft = true;
  }

  disconnected(): void {
    for (const peer of this.byId.values()) {
      this.reachable.delete(peer);
      peer.stopWaiting();
    }
  }

  reconnected(): void {
    for (const peer of this.byId.values()) peer.reconnected();
    this.sayHello();
  }

  tick(elapsedMs: number): void {
    if ((this.sinceHelloMs += elapsedMs) >= HELLO_MS) this.sayHello();
    this.own.tick();
    this.firstVersion.tick(elapsedMs);
    for (const peer of this.byId.values()) {
      peer.tick(elapsedMs, this.publisher.connected);
      if (peer.hasBeenHeard ? peer.unheardMs > FORGET_MS : peer.isSilent) this.forget(peer);
    }
  }

  publish(peer: Peer, sequence: number, envelope: Buffer): boolean {
    const { publisher, subjects } = this;
    return publisher.publish(
      subjects.peer(peer.id),
      envelope,
      subjects.bounce(this.id, peer.id, sequence),
    );
  }

  receive(peer: Peer, op: Parcel): void {
    const { directory } = this;
    if (op.kind === GROUP_COPIES) return this.localBroker.applyGroupCopies(op);
    if (op.kind < PeerOp.Holds) return this.listener.receive(peer, op);
    if (op.kind === PeerOp.Holds) {
      const { holding, present } = readHolds(op);
      directory.change(peer, holding, present);
    } else if (op.kind === PeerOp.ListStart) {
      directory.startList(peer);
    } else if (op.kind === PeerOp.Knows) {
      if (op.name !== this.id) this.meet(op.name);
    } else if (op.kind === PeerOp.ListEnd) {
      directory.endList(peer);
      this.haveListed.add(peer);
    } else if (op.kind === PeerOp.Leaving) {
      this.forget(peer);
    }
  }

  afterApplied(callback: () => void): void {
    this.localBroker.afterApplied(callback);
  }

  missedFrom(peer: Peer): void {
    this.directory.cancelList(peer);
    this.listener.interrupted(peer, Infinity);
  }

  missedBy(peer: Peer, gapEnd: number): void {
    if (!this.byId.has(peer.id)) return;
    if (this.lastList.get(peer)! < gapEnd) this.sendList(peer);
    this.listener.interrupted(peer, gapEnd);
  }

  fellSilent(peer: Peer): void {
    this.reachable.delete(peer);
    this.listener.interrupted(peer, Infinity);
    if (peer.hasBeenHeard && this.publisher.connected)
      this.warn(`Broker ${peer.id} of the cluster has stopped answering.`);
  }

  countUncrossed(uncrossed: number): void {
    this.localBroker.release({ uncrossed });
  }

  /** Sends on what this broker has kept for a client, if that is at a broker that can be reached. */
  forwardKept(clientId: string): void {
    const holders = this.directory.holdersOf(HoldingKind.Client, clientId);
    const holder = holders.findLast(({ isPresumedDead }) => !isPresumedDead);
    if (!holder || !this.reachable.has(holder)) return;
    this.own.forgetDeparted(clientId);
    this.localBroker.clientElsewhere(clientId, holder.number);
  }

  private changed(peer: Peer, { kind, name }: Holding, present: boolean): void {
    if (kind === HoldingKind.Group) this.localBroker.remoteGroup(name, peer.number, present);
    else if (kind === HoldingKind.Client && present) this.forwardKept(name);
  }

  private meet(id: string): Peer {
    let peer = this.byId.get(id);
    if (peer) return peer;
    this.byId.set(id, (peer = new Peer(id, ++this.lastNumber, this)));
    this.byNumber.set(peer.number, peer);
    this.sendList(peer);
    return peer;
  }

  private forget(peer: Peer): void {
    this.byId.delete(peer.id);
    this.byNumber.delete(peer.number);
    peer.end();
    this.directory.forget(peer);
    this.listener.interrupted(peer, Infinity);
  }

  private sendList(peer: Peer): void {
    this.lastList.set(peer, peer.send(parcel(PeerOp.ListStart)));
    for (const holding of this.own.all()) peer.send(holds(holding, true));
    for (const other of this.all)
      if (!other.isSilent && !other.hasBounced) peer.send(knows(other.id));
    peer.send(parcel(PeerOp.ListEnd));
  }

  private sayHello(): void {
    const { subjects, id } = this;
    this.sinceHelloMs = 0;
    const hello = Buffer.concat([Buffer.of(VERSION), Buffer.from(id, "hex")]);
    this.publisher.publish(subjects.roster, hello, subjects.bounce(id, "roster", 0));
  }

  private readHello(hello: Buffer): void {
    if (this.hasLeft || this.firstVersion.hear(hello)) return;
    if (hello[0] !== VERSION || hello.length !== 1 + ID_BYTES)
      throw new Error("it is not from a broker of this version.");
    this.meet(hello.toString("hex", 1));
  }

  private read(envelope: Buffer): void {
    if (this.hasLeft) return;
    const header = readHeader(envelope);
    const peer = this.meet(header.from);
    peer.receive(header, envelope.subarray(HEADER_BYTES));
    if (peer.isSilent || this.reachable.has(peer)) return;
    this.reachable.add(peer);
    for (const name of this.directory.clientsOf(peer)) this.forwardKept(name);
  }

  private readBounce(subject: string): void {
    const [id, sequence] = subject.split(".").slice(-2);
    if (id === "roster") this.isAlone = true;
    const peer = this.byId.get(id!);
    if (!peer) return;
    this.reachable.delete(peer);
    peer.bounced(Number(sequence));
    this.listener.bounced(peer, Number(sequence));
  }
}

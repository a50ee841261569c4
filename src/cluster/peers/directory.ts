import { clockMs } from "../../util/clock";
import { type Holding, HoldingKind } from "../ops/peer-ops";
import type { Peer } from "./peer";

const NOBODY: readonly Peer[] = [];
/** As long as the broker keeps membership changes for a client that is disconnected. */
const REMEMBER_DEPARTED_MS = 600_000;
const MAX_DEPARTED = 10_000;

const keyOf = ({ kind, name }: Holding): string => `${kind}${name}`;
const holdingOf = (key: string): Holding => ({ kind: Number(key[0]), name: key.slice(1) });

/** What this broker holds, which it tells the others. */
export class OwnHoldings {
  /** A name may have several responders, and a group both members and subscribers. */
  private readonly counts = new Map<string, number>();
  /** When each client's link ended, the earliest first. */
  private readonly departed = new Map<string, number>();

  constructor(private readonly onChange: (holding: Holding, present: boolean) => void) {}

  all(): Holding[] {
    return Array.from(this.counts.keys(), holdingOf);
  }

  has(holding: Holding): boolean {
    return this.counts.has(keyOf(holding));
  }

  change(holding: Holding, present: boolean): void {
    const isClient = holding.kind === HoldingKind.Client;
    // In this order, the others always know of one of the two.
    if (isClient && !present) this.rememberDeparted(holding.name);
    const count = (this.counts.get(keyOf(holding)) ?? 0) + (present ? 1 : -1);
    if (count > 0) this.counts.set(keyOf(holding), count);
    else this.counts.delete(keyOf(holding));
    if (count === (present ? 1 : 0)) this.onChange(holding, present);
    if (isClient && present) this.forgetDeparted(holding.name);
  }

  forgetDeparted(name: string): void {
    if (this.departed.delete(name)) this.change({ kind: HoldingKind.DepartedClient, name }, false);
  }

  tick(): void {
    for (const [name, at] of this.departed) {
      if (this.departed.size <= MAX_DEPARTED && clockMs() - at < REMEMBER_DEPARTED_MS) return;
      this.forgetDeparted(name);
    }
  }

  /** A client that returns here finds what it missed. */
  private rememberDeparted(name: string): void {
    this.departed.set(name, clockMs());
    this.change({ kind: HoldingKind.DepartedClient, name }, true);
  }
}

/** What the other brokers have said that they hold. */
export class Directory {
  /** By kind and name, the latest to say so last. */
  private readonly holders = Array.from({ length: 4 }, () => new Map<string, Peer[]>());
  private readonly keysByPeer = new Map<Peer, Set<string>>();
  /** While a peer lists all that it holds: what it has not named again so far. */
  private readonly unlisted = new Map<Peer, Set<string>>();

  constructor(
    private readonly onChange: (peer: Peer, holding: Holding, present: boolean) => void,
  ) {}

  holdersOf(kind: HoldingKind, name: string): readonly Peer[] {
    return this.holders[kind]!.get(name) ?? NOBODY;
  }

  clientsOf(peer: Peer): string[] {
    const holdings = Array.from(this.keysByPeer.get(peer) ?? [], holdingOf);
    return holdings.filter(({ kind }) => kind === HoldingKind.Client).map(({ name }) => name);
  }

  change(peer: Peer, holding: Holding, present: boolean): void {
    const { kind, name } = holding;
    const key = keyOf(holding);
    const keys = this.keysByPeer.get(peer) ?? new Set();
    this.keysByPeer.set(peer, keys);
    this.unlisted.get(peer)?.delete(key);
    if (keys.has(key) === present) return;
    const others = this.holdersOf(kind, name).filter((holder) => holder !== peer);
    if (present) keys.add(key);
    else keys.delete(key);
    if (present || others.length > 0)
      this.holders[kind]!.set(name, present ? [...others, peer] : others);
    else this.holders[kind]!.delete(name);
    this.onChange(peer, holding, present);
  }

  startList(peer: Peer): void {
    this.unlisted.set(peer, new Set(this.keysByPeer.get(peer)));
  }

  /** A part of the list may be missing. */
  cancelList(peer: Peer): void {
    this.unlisted.delete(peer);
  }

  endList(peer: Peer): void {
    const gone = this.unlisted.get(peer) ?? [];
    this.unlisted.delete(peer);
    for (const key of gone) this.change(peer, holdingOf(key), false);
  }

  forget(peer: Peer): void {
    this.startList(peer);
    this.endList(peer);
    this.keysByPeer.delete(peer);
  }
}

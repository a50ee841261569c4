import type { Client, Message } from "../../api/client";
import { HeadraceError, messageOf } from "../../api/errors";
import { clockMs } from "../../util/clock";
import { startTimeout } from "../../util/deadline";
import { quote } from "../../util/names";
import type { EncodedBody } from "../../wire/encoded-body";
import { toDelivery } from "../wire/bodies";
import type { Peer } from "./peer";

interface Subscriber {
  readonly peer: Peer;
  readonly key: string;
  readonly channel: string;
  readonly name: Buffer;
  renewedAt: number;
  cancelExpiry?: () => void;
  /** Ends its present subscription with the broker. */
  stop?: AbortController;
  registered?: Promise<void>;
}

function keyOf(channel: string, name: Buffer): string {
  return `${name.toString("hex")} ${channel}`;
}

/** DMB's endpoints, each with a subscription of its own, so that the broker shares out the messages. */
export class Subscribers {
  private readonly byPeer = new Map<Peer, Map<string, Subscriber>>();

  constructor(
    private readonly client: Client,
    private readonly ttlMs: number,
    private readonly report: (counter: "undeliverable" | "refused", text: string) => void,
  ) {}

  get count(): number {
    return [...this.byPeer.values()].reduce((sum, { size }) => sum + size, 0);
  }

  async add(peer: Peer, channel: string, name: Buffer): Promise<void> {
    const key = keyOf(channel, name);
    const held = this.byPeer.get(peer) ?? new Map<string, Subscriber>();
    const known = held.get(key);
    if (known) {
      // DMB's client renews before every receive, so this must not disturb the rotation.
      known.renewedAt = clockMs();
      return known.registered;
    }
    const subscriber: Subscriber = { peer, key, channel, name, renewedAt: clockMs() };
    this.watchExpiry(subscriber);
    this.byPeer.set(peer, held.set(key, subscriber));
    return this.register(subscriber);
  }

  remove(peer: Peer, channel: string, name: Buffer): void {
    const subscriber = this.byPeer.get(peer)?.get(keyOf(channel, name));
    if (subscriber) return this.end(subscriber);
    throw new HeadraceError(
      "SUBSCRIPTION_REFUSED",
      `Cannot unsubscribe: ${quote(name.toString())} is not subscribed to ${quote(channel)}.`,
    );
  }

  removePeer(peer: Peer): void {
    for (const subscriber of this.byPeer.get(peer)?.values() ?? []) this.end(subscriber);
    this.byPeer.delete(peer);
  }

  removeAll(): void {
    for (const peer of this.byPeer.keys()) this.removePeer(peer);
  }

  /** Takes a slow peer off its shared channels, and so gives back what was fetched for it. */
  suspend(peer: Peer): void {
    for (const subscriber of this.byPeer.get(peer)?.values() ?? []) this.suspendIfSlow(subscriber);
  }

  private watchExpiry(subscriber: Subscriber): void {
    const { renewedAt } = subscriber;
    subscriber.cancelExpiry = startTimeout(Math.max(0, renewedAt + this.ttlMs - clockMs()), () =>
      subscriber.renewedAt === renewedAt ? this.end(subscriber) : this.watchExpiry(subscriber),
    );
  }

  private suspendIfSlow(subscriber: Subscriber): void {
    const { peer, channel, stop } = subscriber;
    if (!peer.caughtUp || channel.includes("!") || stop?.signal.aborted) return;
    stop?.abort();
    peer.caughtUp
      .then(() => (this.holds(subscriber) ? this.register(subscriber) : undefined))
      .catch((error: unknown) => this.report("refused", messageOf(error)));
  }

  private register(subscriber: Subscriber): Promise<void> {
    const { signal } = (subscriber.stop = new AbortController());
    const handler = (message: Message<EncodedBody>): unknown => this.deliver(subscriber, message);
    subscriber.registered = this.client
      .subscribe(subscriber.channel, handler, { ack: true, signal })
      .then(
        () => this.suspendIfSlow(subscriber),
        (error: unknown) => {
          if (signal.aborted) return;
          this.end(subscriber);
          throw error;
        },
      );
    return subscriber.registered;
  }

  private deliver(subscriber: Subscriber, message: Message<EncodedBody>): unknown {
    const { peer, channel, name } = subscriber;
    if (!peer.isOpen) {
      this.removePeer(peer);
      return message.nack();
    }
    try {
      peer.deliver(toDelivery(message.body, message.ttlMs, name));
    } catch (error) {
      const text = `A message on ${quote(channel)} cannot go to a DMB subscriber`;
      this.report("undeliverable", `${text}: ${messageOf(error)}.`);
      return message.nack();
    }
    message.ack();
    // A process channel keeps its subscriber, and its messages wait in the broker.
    return peer.caughtUp;
  }

  private holds(subscriber: Subscriber): boolean {
    return this.byPeer.get(subscriber.peer)?.get(subscriber.key) === subscriber;
  }

  private end(subscriber: Subscriber): void {
    subscriber.cancelExpiry?.();
    subscriber.stop?.abort();
    if (this.holds(subscriber)) this.byPeer.get(subscriber.peer)?.delete(subscriber.key);
  }
}

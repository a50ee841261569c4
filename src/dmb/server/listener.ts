import { randomBytes } from "node:crypto";
import type { Server, Socket } from "node:net";
import type { Extension, ExtensionHost } from "../../api/extension";
import type { BrokerStats, DmbStats } from "../../api/stats";
import type { Client } from "../../api/client";
import { messageOf } from "../../api/errors";
import { portOf } from "../../util/listen";
import { quote } from "../../util/names";
import { toBody } from "../wire/bodies";
import { Peer, type PeerListener } from "./peer";
import { listenOnPair } from "./ports";
import * as dmb from "../wire/protocol";
import { Subscribers } from "./subscribers";

const MAX_SUBSCRIBER_BYTES = 255;
const PRINTED_CHANNELS = 100;

interface DmbSettings {
  /** A numeric address. */
  host: string;
  port: number;
  subscriberTtlMs: number;
  maxConnections: number;
}

type Fault = "malformed" | "refused" | "undeliverable";
/** A command that yields an answer sends it whether or not `ack` was set. */
type Answer = Pick<dmb.Parts, "command" | "packedProperties"> | void;

function subscriberOf({ properties }: dmb.Parsed): Buffer {
  const name = dmb.bytesOf(properties.subscriber_name, "subscriber_name");
  if (name.length > 0 && name.length <= MAX_SUBSCRIBER_BYTES) return name;
  throw new dmb.Malformed(`subscriber_name must be 1 to ${MAX_SUBSCRIBER_BYTES} bytes.`);
}

function membershipOf({ properties }: dmb.Parsed): [group: string, channel: string] {
  return [
    dmb.textOf(properties.group_name, "group_name"),
    dmb.textOf(properties.channel_name, "channel_name"),
  ];
}

/** DMB's two ports, translated into calls on an embedded client. */
export class DmbListener implements Extension, PeerListener {
  endpoint!: { host: string; port: number };
  private servers: Server[] = [];
  private readonly peers = new Set<Peer>();
  private readonly subscribers: Subscribers;
  private readonly counts = { malformed: 0, refused: 0, undeliverable: 0, stalls: 0 };

  private constructor(
    private readonly host: ExtensionHost,
    private readonly client: Client,
    subscriberTtlMs: number,
  ) {
    this.subscribers = new Subscribers(client, subscriberTtlMs, (fault, text) =>
      this.report(fault, text),
    );
  }

  static async start(host: ExtensionHost, settings: DmbSettings): Promise<DmbListener> {
    const listener = new DmbListener(host, await host.connect(), settings.subscriberTtlMs);
    const accept = (port: dmb.Port, socket: Socket): void =>
      void listener.peers.add(new Peer(port, socket, listener));
    try {
      const servers = (listener.servers = await listenOnPair(settings.host, settings.port, accept));
      listener.endpoint = { host: settings.host, port: portOf(servers[0]) };
    } catch (error) {
      await listener.close();
      throw error;
    }
    const full = `A connection was turned away: maxClients is ${settings.maxConnections}.`;
    for (const server of listener.servers) {
      server.maxConnections = settings.maxConnections;
      server.on("drop", () => listener.report("refused", full));
      server.on("error", (error) => listener.report("refused", error.message));
    }
    return listener;
  }

  stats(): Pick<BrokerStats, "dmb"> {
    return { dmb: this.counters() };
  }

  async close(): Promise<void> {
    const closed = this.servers.map((server) => new Promise((resolve) => server.close(resolve)));
    this.subscribers.removeAll();
    for (const peer of this.peers) peer.close();
    await Promise.all(closed);
  }

  async message(peer: Peer, frames: Buffer[]): Promise<void> {
    let wantsReply = false;
    try {
      const request = dmb.parse(peer.port, frames);
      const { id, name, packedProperties } = request;
      wantsReply = Boolean(request.properties.ack);
      const isData = peer.port === "data";
      const answer = await (isData ? this.handleData(peer, request) : this.handleSignal(request));
      if (!answer && !wantsReply) return;
      const echo = isData ? {} : { packedProperties };
      peer.reply({ id, name, command: "COMPLETE", ...echo, ...answer });
    } catch (error) {
      const isMalformed = error instanceof dmb.Malformed;
      const exception = messageOf(error).toWellFormed();
      this.report(isMalformed ? "malformed" : "refused", exception);
      const address = dmb.returnAddress(peer.port, frames);
      // DMB's client raises on EXCEPTON, and expects none for a refusal unless it set `ack`.
      if (!address || !(isMalformed || wantsReply)) return;
      peer.reply({ ...address, command: "EXCEPTON", packedProperties: dmb.packMap({ exception }) });
    }
  }

  slow(peer: Peer): void {
    this.counts.stalls++;
    this.subscribers.suspend(peer);
  }

  closed(peer: Peer, violation: string | undefined): void {
    this.peers.delete(peer);
    this.subscribers.removePeer(peer);
    if (violation) this.report("malformed", `A connection was closed: ${violation}.`);
  }

  /** Each command reaches the client before anything is awaited, which keeps a peer's order. */
  private handleData(peer: Peer, request: dmb.Parsed): Answer | Promise<Answer> {
    const name = (): string => dmb.textOf(request.name, "The name");
    const options = (): { ttlMs: number } => ({ ttlMs: dmb.messageTtlMsOf(request.properties) });
    switch (request.command) {
      case "SUBCHANX":
        return this.subscribers.add(peer, name(), subscriberOf(request));
      case "USUBCHAN":
        return this.subscribers.remove(peer, name(), subscriberOf(request));
      case "SENDCHAN":
        return this.client.send(name(), toBody(request), options());
      case "SENDGRPX":
        return this.client.groupSend(name(), toBody(request), options());
      case "HARTBEAT":
        return { command: "COMPLETE" };
      default:
        throw new dmb.Malformed(`${quote(request.command)} is no command of the data port.`);
    }
  }

  private async handleSignal(request: dmb.Parsed): Promise<Answer> {
    switch (request.command) {
      case "GROUPADD": {
        const ttlMs = Math.max(1, dmb.ttlMsOf(request.properties, 86_400));
        return this.client.groupAdd(...membershipOf(request), { ttlMs });
      }
      case "GROUPDIS":
        return this.client.groupDiscard(...membershipOf(request));
      case "FLUSHXXX":
        return this.flush();
      case "PRINTXXX":
        return this.print();
      case "HARTBEAT":
        return { command: "COMPLETE" };
      case "PERFMNCE": {
        const report = { ...(await this.client.stats()), ...this.stats() };
        return { command: "PERFRPRT", packedProperties: dmb.packMap(report) };
      }
      default:
        throw new dmb.Malformed(`${quote(request.command)} is no command of the signalling port.`);
    }
  }

  private async flush(): Promise<void> {
    this.subscribers.removeAll();
    await this.client.purgeAll();
    const notice = { command: "FLUSHCXX", id: randomBytes(dmb.ID_BYTES) };
    for (const peer of this.peers) if (peer.port === "signalling") peer.reply(notice);
  }

  private async print(): Promise<void> {
    const [stats, page] = await Promise.all([
      this.client.stats(),
      this.client.listChannels({ limit: PRINTED_CHANNELS }),
    ]);
    const { channels, queued, groups, memberships } = stats;
    const rows = page.channels.map(
      ({ name, depth, subscribers }) =>
        `  ${quote(name)}: ${depth} messages, ${subscribers} subscribers`,
    );
    const totals = `${channels} channels, ${queued} queued, ${groups} groups, ${memberships} memberships`;
    console.log([`Headrace holds ${totals}`, ...rows].join("\n"));
  }

  private counters(): DmbStats {
    return { connections: this.peers.size, subscribers: this.subscribers.count, ...this.counts };
  }

  private report(fault: Fault, text: string): void {
    this.counts[fault]++;
    this.host.warn(`dmb.${fault}`, `DMB, ${fault}: ${text}`);
  }
}

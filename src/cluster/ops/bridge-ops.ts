// The private ops between a broker and its bridge, which are in one process. No client uses them.
// These constructors and readers give their fields names.
import type { IncomingOp } from "../../wire/read-batch";
import * as schema from "../../wire/schema";
import * as bridgeOp from "../generated/headrace/bridge/bridge-op";
import * as interestKind from "../generated/headrace/bridge/interest-kind";
import { type Parcel, parcel } from "./parcel";

/** These travel in the `kind` of an ordinary op. native/wire/bridge.fbs describes them. */
const BridgeOp = bridgeOp.BridgeOp as unknown as Record<
  keyof typeof bridgeOp.BridgeOp,
  schema.OpKind
>;

export import InterestKind = interestKind.InterestKind;

/** What brokers publish to each other's rosters. The numbers are fixed by the NATS format. */
export const RosterNews = {
  Joining: BridgeOp.Attach,
  Present: schema.OpKind.Joined,
  Closing: schema.OpKind.Left,
} as const;

/** Makes this link the broker's bridge. */
export const attach = (): Parcel => parcel(BridgeOp.Attach);

/** The next op is for this local client, which gets it as if it were the broker's. */
export function replyTo(clientSerial: number): Parcel {
  return parcel(BridgeOp.ReplyTo, { id: clientSerial });
}

export interface Released {
  /** The summed `cost` of group sends that the bridge is done with. */
  bytes?: number;
  /** How many new interests NATS has confirmed. */
  interests?: number;
  /** Messages to add to the counter of this name. */
  uncrossed?: number;
}

export function released({ bytes = 0, interests = 0, uncrossed = 0 }: Released): Parcel {
  return parcel(BridgeOp.Released, { number: bytes, amount: interests, extra: uncrossed });
}

export interface NoRemoteMembers {
  /** The broker is to buffer sends to this group, and not forward them. */
  group?: string;
  /** The broker may discard the buffered sends up to this serial. */
  upTo?: number;
}

export function noRemoteMembers({ group = "", upTo = 0 }: NoRemoteMembers): Parcel {
  return parcel(BridgeOp.NoRemoteMembers, { name: group, number: upTo });
}

/** The broker is to forward the sends that it has buffered, and stop buffering. */
export const flushBuffered = (): Parcel => parcel(BridgeOp.FlushBuffered);

/** One op of one local client. */
export interface ClientTicket {
  clientSerial: number;
  ticket: number;
}

/** The next op is a local client's, which the broker forwards. */
export interface ForwardedFrom extends ClientTicket {
  type: "forwardedFrom";
  /** For a group send: whether its sender waits, and the bytes to release once NATS has it. */
  awaited: boolean;
  cost: number;
}

/** This broker has begun or ceased to want what other brokers send to a name. */
export interface Interest {
  type: "interest";
  kind: InterestKind;
  name: string;
  present: boolean;
  /** For the interest in a client. */
  clientSerial: number;
  /** The client has gone without closing. */
  died: boolean;
}

/** A client's op is to be answered once NATS knows of every interest so far. */
export interface Barrier extends ClientTicket {
  type: "barrier";
}

/** The broker has buffered sends to a group, up to a serial, and asks whether it has remote members. */
export interface Buffered {
  type: "buffered";
  group: string;
  serial: number;
}

/** Gives nothing for an op that any client might get. */
export function readBridgeOp(
  op: IncomingOp,
): ForwardedFrom | Interest | Barrier | Buffered | undefined {
  const { kind, mode, name, id, amount, extra, number } = op;
  switch (kind) {
    case BridgeOp.ForwardedFrom:
      return {
        type: "forwardedFrom",
        clientSerial: id,
        ticket: number,
        awaited: mode === 1,
        cost: amount,
      };
    case BridgeOp.Interest:
      return {
        type: "interest",
        kind: mode,
        name,
        present: amount === 1,
        clientSerial: id,
        died: extra === 1,
      };
    case BridgeOp.Barrier:
      return { type: "barrier", clientSerial: id, ticket: number };
    case BridgeOp.Buffered:
      return { type: "buffered", group: name, serial: number };
    default:
      return undefined;
  }
}

// The private ops between a broker and its bridge, which are in one process. No client uses them.
// These constructors and readers give their fields names.
import type { IncomingOp } from "../../wire/read-batch";
import type * as schema from "../../wire/schema";
import * as bridgeOp from "../generated/headrace/bridge/bridge-op";
import * as interestKind from "../generated/headrace/bridge/interest-kind";
import { type Parcel, parcel } from "./parcel";

/** These travel in the `kind` of an ordinary op. native/wire/bridge.fbs describes them. */
const BridgeOp = bridgeOp.BridgeOp as unknown as Record<
  keyof typeof bridgeOp.BridgeOp,
  schema.OpKind
>;

export import InterestKind = interestKind.InterestKind;

/** Makes this link the broker's bridge. */
export const attach = (): Parcel => parcel(BridgeOp.Attach);

/** The next op is for this local client, which gets it as if it were the broker's. */
export function replyTo(clientSerial: number): Parcel {
  return parcel(BridgeOp.ReplyTo, { id: clientSerial });
}

export interface Released {
  /** The summed size of the group copies that the bridge is done with. */
  bytes?: number;
  /** How many new interests the other brokers know of. */
  interests?: number;
  /** Messages to add to the counter of this name. */
  uncrossed?: number;
}

export function released({ bytes = 0, interests = 0, uncrossed = 0 }: Released): Parcel {
  return parcel(BridgeOp.Released, { number: bytes, amount: interests, extra: uncrossed });
}

/** The peer number of brokers that this one has not heard of. */
export const UNKNOWN_PEER = 0;

/** A batch of group sends for one other broker, which reads it. */
export const GROUP_COPIES = BridgeOp.GroupCopies;
export const peerNumberOf = ({ id }: Parcel): number => id;
/** 0 for any other op. */
export const groupMessagesIn = ({ kind, amount }: Parcel): number =>
  kind === GROUP_COPIES ? amount : 0;

/** Another broker has begun or ceased to hold a group or a pattern. */
export function remoteGroup(pattern: string, peerNumber: number, present: boolean): Parcel {
  return parcel(BridgeOp.RemoteGroup, { name: pattern, id: peerNumber, amount: present ? 1 : 0 });
}

/** The broker is to forward what it has kept for this client. */
export const clientElsewhere = (clientId: string, peerNumber: number): Parcel =>
  parcel(BridgeOp.ClientElsewhere, { name: clientId, id: peerNumber });

/** Of a kept change of membership: the broker that `clientElsewhere` named. */
export const keptForPeerOf = ({ ticket }: ForwardedFrom): number => ticket;

/** The broker answers once its earlier changes are stored. */
export const awaitStored = (): Parcel => parcel(BridgeOp.AwaitStored);

/** Of a forwarded PurgeAll: how many messages it has removed at this broker. */
export const purgedHereOf = ({ number }: Parcel): number => number;

/** One op of one local client. */
export interface ClientTicket {
  clientSerial: number;
  ticket: number;
}

/** The next op is a local client's, which the broker forwards. */
export interface ForwardedFrom extends ClientTicket {
  type: "forwardedFrom";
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

/** A client's op is to be answered once the other brokers know of every interest so far. */
export interface Barrier extends ClientTicket {
  type: "barrier";
}

/** Gives nothing for an op that any client might get. */
export function readBridgeOp(op: IncomingOp): ForwardedFrom | Interest | Barrier | undefined {
  const { kind, mode, name, id, amount, extra, number } = op;
  switch (kind) {
    case BridgeOp.ForwardedFrom:
      return {
        type: "forwardedFrom",
        clientSerial: id,
        ticket: number,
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
    default:
      return undefined;
  }
}

// Every op has the same few fields on the wire. These functions give them each op's own names:
// constructors for what a client sends, and readers for what it gets. docs/protocol.md explains them.
import type { Failure } from "../api/jobs";
import { PackedKeys } from "./packed-keys";
import type { IncomingOp } from "./read-batch";
import {
  AckMode,
  type Code,
  CreditMode,
  LeaveMode,
  NO_BYTES,
  OpKind,
  type Outcome,
  type PrefetchMode,
  ReplyMode,
  type RevokeReason,
  SendMode,
  WaitMode,
} from "./schema";
import type { OpFields } from "./write-batch";

/** An op without its messages. */
export type OutgoingOp = Omit<OpFields, "count">;

export type SendKind = OpKind.Send | OpKind.GroupSend;
export type SubscribeKind = OpKind.Subscribe | OpKind.SubscribeGroup | OpKind.Respond;

/** A priority travels as a rank from 1 to 21. */
const RANK_OF_PRIORITY_0 = 11;

/** Gives every op one shape, which keeps the code that reads them fast. */
function op(
  kind: OpKind,
  name = NO_BYTES,
  id = 0,
  mode = 0,
  number = 0,
  amount = 0,
  ms = 0,
  other: OutgoingOp["other"] = NO_BYTES,
): OutgoingOp {
  return { kind, mode, name, other, id, amount, extra: 0, number, ms, options: undefined };
}

export const announce = (): OutgoingOp => op(OpKind.Announce);
export const close = (): OutgoingOp => op(OpKind.Close);

/** A `ttlMs` of 0 means the channel's. */
export function send(of: {
  kind: SendKind;
  name: Uint8Array;
  wait: boolean;
  ttlMs: number;
}): OutgoingOp {
  return op(of.kind, of.name, 0, of.wait ? SendMode.Wait : SendMode.Refuse, 0, 0, of.ttlMs);
}

/** Its keys are added once its batch is sealed: the first as `other`, and the rest in `options`. */
export function sendJob(of: {
  name: Uint8Array;
  wait: boolean;
  ttlMs: number;
  delayMs: number;
}): OutgoingOp {
  const mode = of.wait ? SendMode.Wait : SendMode.Refuse;
  return op(OpKind.SendJob, of.name, 0, mode, of.delayMs, 0, of.ttlMs);
}

/** All of its keys are added in `options`. `lane` is empty for none. */
export function sendInLane(of: {
  name: Uint8Array;
  wait: boolean;
  ttlMs: number;
  delayMs: number;
  lane: string;
  priority: number;
}): OutgoingOp {
  const mode = of.wait ? SendMode.Wait : SendMode.Refuse;
  const rank = of.priority + RANK_OF_PRIORITY_0;
  const lane = Buffer.byteLength(of.lane) === of.lane.length ? of.lane : Buffer.from(of.lane);
  return op(OpKind.SendInLane, of.name, rank, mode, of.delayMs, 0, of.ttlMs, lane);
}

export function cancelSend(of: { ticket: number }): OutgoingOp {
  return op(OpKind.CancelSend, NO_BYTES, 0, 0, of.ticket);
}

export function subscribe(of: {
  kind: SubscribeKind;
  subscriptionId: number;
  name: Uint8Array;
  ack: boolean;
  credit: number;
  ackTimeoutMs: number;
  ttlMs: number;
  /** With this many unsettled, it has no use for more until it settles some. 0 if unknown. */
  busyAt: number;
}): OutgoingOp {
  const mode = of.ack ? AckMode.Explicit : AckMode.None;
  const { kind, name, subscriptionId, credit, ackTimeoutMs, ttlMs, busyAt } = of;
  return { ...op(kind, name, subscriptionId, mode, credit, ackTimeoutMs, ttlMs), extra: busyAt };
}

/** It has the fields of the subscription that it is about, from an earlier link. */
export function reclaim(of: {
  subscriptionId: number;
  name: Uint8Array;
  ack: boolean;
  ackTimeoutMs: number;
  firstUnseen: number;
}): OutgoingOp {
  const mode = of.ack ? AckMode.Explicit : AckMode.None;
  return op(OpKind.Reclaim, of.name, of.subscriptionId, mode, of.firstUnseen, of.ackTimeoutMs);
}

/** With `isDemand`, the application will start at once on all that it is given. */
export function credit(of: {
  subscriptionId: number;
  credit: number;
  isDemand?: boolean;
}): OutgoingOp {
  const mode = of.isDemand ? CreditMode.OnDemand : CreditMode.Ahead;
  return op(OpKind.Credit, NO_BYTES, of.subscriptionId, mode, of.credit);
}

/** Consecutive deliveries with one outcome. */
export interface Settlement {
  readonly subscriptionId: number;
  readonly firstDelivery: number;
  count: number;
  readonly outcome: Outcome;
  /** The length of an extension, or the delay of a retry or a deferral. Without one, the backoff applies. */
  readonly waitMs: number | undefined;
}

/** It may have one message, which says why they failed. */
export function settle(of: Settlement): OutgoingOp {
  const { subscriptionId, outcome, firstDelivery, count, waitMs } = of;
  const settling = op(
    OpKind.Settle,
    NO_BYTES,
    subscriptionId,
    outcome,
    firstDelivery,
    count,
    waitMs,
  );
  if (waitMs === 0) settling.extra = 1;
  return settling;
}

export function renew(of: { subscriptionId: number }): OutgoingOp {
  return op(OpKind.Renew, NO_BYTES, of.subscriptionId);
}

/** With `linger`, deliveries before `firstUnseen` can still be settled. */
export function unsubscribe(of: {
  subscriptionId: number;
  firstUnseen: number;
  linger: boolean;
}): OutgoingOp {
  const mode = of.linger ? LeaveMode.Linger : LeaveMode.Now;
  return op(OpKind.Unsubscribe, NO_BYTES, of.subscriptionId, mode, of.firstUnseen);
}

interface Membership {
  group: Uint8Array;
  channel: Uint8Array;
}

export function groupAdd(of: Membership & { ttlMs: number }): OutgoingOp {
  return op(OpKind.GroupAdd, of.group, 0, 0, 0, 0, of.ttlMs, of.channel);
}

export function groupDiscard(of: Membership): OutgoingOp {
  return op(OpKind.GroupDiscard, of.group, 0, 0, 0, 0, 0, of.channel);
}

export function groupRestore(of: Membership & { ttlMs: number; capacity: number }): OutgoingOp {
  return op(OpKind.GroupRestore, of.group, 0, 0, 0, of.capacity, of.ttlMs, of.channel);
}

export function noted(of: { serial: number }): OutgoingOp {
  return op(OpKind.Noted, NO_BYTES, 0, 0, of.serial);
}

export function request(of: { callId: number; name: Uint8Array; ttlMs: number }): OutgoingOp {
  return op(OpKind.Request, of.name, of.callId, 0, 0, 0, of.ttlMs);
}

export function reply(of: {
  subscriptionId: number;
  delivery: number;
  replyMode: ReplyMode;
}): OutgoingOp {
  return op(OpKind.Reply, NO_BYTES, of.subscriptionId, of.replyMode, of.delivery);
}

/** A reply that says what the responder threw. Its one message is the text. */
export function errorReply(of: {
  subscriptionId: number;
  delivery: number;
  codeJson: Uint8Array;
  errorName: Uint8Array;
}): OutgoingOp {
  return op(
    OpKind.Reply,
    of.codeJson,
    of.subscriptionId,
    ReplyMode.Error,
    of.delivery,
    0,
    0,
    of.errorName,
  );
}

export function pull(of: { callId: number; parts: number }): OutgoingOp {
  return op(OpKind.Pull, NO_BYTES, of.callId, 0, 0, of.parts);
}

export function cancelCall(of: { callId: number }): OutgoingOp {
  return op(OpKind.CancelCall, NO_BYTES, of.callId);
}

export const stats = (): OutgoingOp => op(OpKind.Stats);
export const groupMembers = (group: Uint8Array): OutgoingOp => op(OpKind.GroupMembers, group);
export const purge = (channel: Uint8Array): OutgoingOp => op(OpKind.Purge, channel);
export const pause = (channel: Uint8Array): OutgoingOp => op(OpKind.Pause, channel);
export const resume = (channel: Uint8Array): OutgoingOp => op(OpKind.Resume, channel);
export const purgeAll = (pattern: Uint8Array): OutgoingOp => op(OpKind.PurgeAll, pattern);

export function peek(of: {
  channel: Uint8Array;
  cursor: number;
  limit: number;
  options?: Uint8Array;
}): OutgoingOp {
  return { ...op(OpKind.Peek, of.channel, 0, 0, of.cursor, of.limit), options: of.options };
}

/** An empty `target` means where each message failed, and a `limit` of 0 none. */
export function redrive(of: {
  source: Uint8Array;
  target: Uint8Array;
  limit: number;
  options?: Uint8Array;
}): OutgoingOp {
  const { source, target, limit, options } = of;
  return { ...op(OpKind.Redrive, source, 0, 0, limit, 0, 0, target), options };
}

export function remove(of: { channel: Uint8Array; options: Uint8Array | undefined }): OutgoingOp {
  return { ...op(OpKind.Remove, of.channel), options: of.options };
}

export type ListKind = OpKind.ListChannels | OpKind.ListGroups;

export function list(of: {
  kind: ListKind;
  pattern: Uint8Array;
  cursor: number;
  limit: number;
}): OutgoingOp {
  return op(of.kind, of.pattern, 0, 0, of.cursor, of.limit);
}

/** Of a Waiting, Refused or Result. */
export const ticketOf = ({ number }: IncomingOp): number => number;
/** Of a Deliver, Failure, Purged, Revoked, Lapsed, Prefetch, Pull or CancelCall. */
export const subscriptionIdOf = ({ id }: IncomingOp): number => id;
/** Of a Settle. */
export const settledCountOf = ({ amount }: OutgoingOp): number => amount;
/** Of a Reply or CallFailed. */
export const callIdOf = ({ id }: IncomingOp): number => id;

/** There is a `storingEnd` if the op waits for the disk: with its messages up to there, if it has any. */
export function readWaiting({ mode, amount, extra }: IncomingOp): {
  done: number;
  storingEnd: number | undefined;
} {
  return { done: amount, storingEnd: (mode as WaitMode) === WaitMode.Disk ? extra : undefined };
}

export function readRefused({ mode, amount, extra }: IncomingOp): {
  code: Code;
  firstIndex: number;
  count: number;
} {
  return { code: mode, firstIndex: amount, count: extra };
}

/** `expiresAt` is on the broker's clock. */
export function readDeliver({ mode, name, other, number, amount, ms }: IncomingOp): {
  group: string | undefined;
  lane: string | undefined;
  priority: number;
  key: string | undefined;
  firstDelivery: number;
  attempt: number;
  expiresAt: number;
} {
  // A message to a group has no lane or priority, so the name is one or the other.
  const group = name === "" || mode !== 0 ? undefined : name;
  const lane = name === "" || mode === 0 ? undefined : name;
  const priority = mode === 0 ? 0 : mode - RANK_OF_PRIORITY_0;
  const key = other === "" ? undefined : other;
  return { group, lane, priority, key, firstDelivery: number, attempt: amount, expiresAt: ms };
}

export const prefetchModeOf = ({ mode }: IncomingOp): PrefetchMode => mode;

export function readKeys({ number }: IncomingOp, packed: Uint8Array): PackedKeys {
  return new PackedKeys(packed, number);
}

export function readDuplicates({ amount, extra }: IncomingOp): {
  firstIndex: number;
  count: number;
} {
  return { firstIndex: amount, count: extra };
}

export function readRevoked({ mode, number, amount }: IncomingOp): {
  reason: RevokeReason;
  firstDelivery: number;
  count: number;
} {
  return { reason: mode, firstDelivery: number, count: amount };
}

/** `channel` is empty for a `subscribeGroup`. */
export function readTooLate({ name, number }: IncomingOp): { channel: string; count: number } {
  return { channel: name, count: number };
}

/** By their numbers on the wire. */
export const FAILURE_REASONS = ["attempts", "final", "expired", "unreadable"] as const;

/** It describes the Deliver that follows. `error` is its one message. */
export function readFailure({ name, mode, amount, number }: IncomingOp, error: string): Failure {
  const reason = FAILURE_REASONS[mode] ?? "attempts";
  return { channel: name, reason, error, deliveries: amount, at: new Date(number) };
}

/** A Joined or Left. `expiresAt` is on the broker's clock. */
export function readMembershipChange({ kind, name, other, number, amount, ms }: IncomingOp): {
  joined: boolean;
  group: string;
  channel: string;
  serial: number;
  capacity: number;
  expiresAt: number;
} {
  const joined = kind === OpKind.Joined;
  return { joined, group: name, channel: other, serial: number, capacity: amount, expiresAt: ms };
}

export function readReply({ mode }: IncomingOp): { replyMode: ReplyMode } {
  return { replyMode: mode };
}

/** Each is empty if what was thrown had none. */
export function readErrorReply({ name, other }: IncomingOp): {
  codeJson: string;
  errorName: string;
} {
  return { codeJson: name, errorName: other };
}

export function readCallFailed({ mode }: IncomingOp): { code: Code } {
  return { code: mode };
}

/** A Pull or CancelCall, as a responder gets it. */
export function readCallControl({ kind, number, amount }: IncomingOp): {
  delivery: number;
  cancelled: boolean;
  parts: number;
} {
  return { delivery: number, cancelled: kind === OpKind.CancelCall, parts: amount };
}

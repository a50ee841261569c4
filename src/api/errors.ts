import { inspect } from "node:util";

/** The kinds of failure, as in `error.code`. */
export type ErrorCode =
  /** The channel or the lane is at its capacity or byte limit, or other sends are waiting for room in it. */
  | "CHANNEL_FULL"
  /** A limit of the whole broker is reached, its disk is full or has failed, or the process has too few file descriptors to start one. */
  | "BROKER_FULL"
  /** This client has sent too much that is not yet confirmed. */
  | "OUTBOX_FULL"
  /** The body is larger than `maxMessageBytes`, or than all that its channel may hold. */
  | "MESSAGE_TOO_LARGE"
  /** A name or a pattern is not allowed. See docs/api.md#terms. */
  | "INVALID_NAME"
  /** A body cannot be encoded or decoded. See docs/api.md#bodies. */
  | "INVALID_BODY"
  /** An option is bad or unknown, an address or a `dataDir` cannot be used, or a cluster channel lacks the feature. */
  | "INVALID_OPTION"
  /** The process channel already has a subscriber, or belongs to another client. */
  | "SUBSCRIPTION_REFUSED"
  /** Nobody responds to the name. */
  | "NO_RESPONDER"
  /** The responder threw. The first 4,096 bytes of its message are included, and `cause` has its name and code. */
  | "REMOTE_ERROR"
  /** A deadline passed. A send that fails so was never transmitted, and is safe to retry. A request may have run. */
  | "TIMEOUT"
  /** A send waited for room, and the channel stayed full for the message's whole TTL. */
  | "EXPIRED"
  /** The operation was transmitted and no answer came, or its responder disconnected. It may have taken effect. */
  | "OUTCOME_UNKNOWN"
  /** The key is not admitted, or lacks the permission. */
  | "UNAUTHORIZED"
  /** The port or the socket's path is taken. */
  | "ADDRESS_IN_USE"
  /** Another broker has the data directory. */
  | "STORAGE_IN_USE"
  /** The data directory is damaged, or has a newer format. See docs/durability.md#damage. */
  | "STORAGE_DAMAGED"
  /** No broker answered. In a cluster, NATS or another broker that the operation needs could not be reached. */
  | "UNREACHABLE"
  /** The other side speaks another version, is too old for a feature, or broke the protocol. */
  | "PROTOCOL_MISMATCH"
  /** The client, broker or subscription has ended, or so has the process channel that a send was waiting for. */
  | "CLOSED";

/** A bundle and the installed package that runs its broker each have a copy of the class. */
const BRAND = Symbol.for("headrace.HeadraceError");

/** What Headrace throws or rejects with. Its message names the cause. */
export class HeadraceError extends Error {
  /** Always "HeadraceError". */
  override readonly name = "HeadraceError";
  /** The kind of failure. Test this, and not the message. */
  readonly code: ErrorCode;
  /** From `confirm` and `close`: how many messages failed. */
  declare readonly count?: number;

  constructor(code: ErrorCode, message: string, details: { cause?: unknown; count?: number } = {}) {
    super(message, details);
    this.code = code;
    if (details.count !== undefined) this.count = details.count;
  }

  static {
    Object.defineProperty(this.prototype, BRAND, { value: true });
  }

  /** @internal */
  static override [Symbol.hasInstance](value: unknown): boolean {
    // A subclass is matched as usual.
    if (!Object.hasOwn(this.prototype, BRAND)) return super[Symbol.hasInstance](value);
    return typeof value === "object" && value !== null && BRAND in value;
  }
}

/** The message of anything that can be thrown. */
export function messageOf(thrown: unknown): string {
  try {
    if (typeof thrown !== "object" || thrown === null) return String(thrown);
    const { message, errors, toString } = thrown as Record<
      "message" | "errors" | "toString",
      unknown
    >;
    // Node reports a host whose every address refused it as an AggregateError with no message.
    if (message === "" && Array.isArray(errors)) return errors.map(messageOf).join("; ");
    if (typeof message === "string") return message;
    const text = typeof toString === "function" ? String(toString.call(thrown)) : "";
    return /^$|\[object \w+\]/.test(text) ? inspect(thrown, { breakLength: Infinity }) : text;
  } catch {
    return "a value that cannot be shown as text";
  }
}

export function closedError(): HeadraceError {
  return new HeadraceError("CLOSED", "The client is closed. Connect a new one.");
}

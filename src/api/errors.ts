import { inspect } from "node:util";

export type ErrorCode =
  | "CHANNEL_FULL"
  | "BROKER_FULL"
  | "OUTBOX_FULL"
  | "MESSAGE_TOO_LARGE"
  | "INVALID_NAME"
  | "INVALID_BODY"
  | "INVALID_OPTION"
  | "SUBSCRIPTION_REFUSED"
  | "NO_RESPONDER"
  | "REMOTE_ERROR"
  | "TIMEOUT"
  | "EXPIRED"
  | "OUTCOME_UNKNOWN"
  | "UNAUTHORIZED"
  | "ADDRESS_IN_USE"
  | "STORAGE_IN_USE"
  | "STORAGE_DAMAGED"
  | "UNREACHABLE"
  | "PROTOCOL_MISMATCH"
  | "CLOSED";

export class HeadraceError extends Error {
  override readonly name = "HeadraceError";
  readonly code: ErrorCode;
  /** From `confirm` and `close`: how many messages failed. */
  declare readonly count?: number;

  constructor(code: ErrorCode, message: string, details: { cause?: unknown; count?: number } = {}) {
    super(message, details);
    this.code = code;
    if (details.count !== undefined) this.count = details.count;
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

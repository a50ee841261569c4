import { randomBytes } from "node:crypto";
import { HeadraceError, messageOf } from "../api/errors";

export interface ConnectionListener {
  /** The frame is the listener's to keep. */
  frame(frame: Buffer): void;
  /** The connection failed or ended. Nothing follows. */
  down(cause: HeadraceError): void;
}

/** One connection, which never reconnects by itself. It calls its listener only asynchronously. */
export interface Connection {
  /** May be called at once. The caller leaves the frame unchanged from then on. */
  send(frame: Buffer): void;
  /** The listener is not called again. */
  close(): void;
}

export interface Transport {
  /** For error messages. */
  readonly name: string;
  /** A remote connection can break unseen, and can be made again. */
  readonly remote: boolean;
  open(listener: ConnectionListener): Connection;
}

/** Unguessable, so that no other peer can pose as a connection once it has broken. */
export function newRoutingId(): string {
  return randomBytes(16).toString("hex");
}

export function refusedClient(reason: string): HeadraceError {
  return new HeadraceError("UNAUTHORIZED", `The broker refused this client: ${reason}.`);
}

/** What `open` threw. Unless it names another code, a later attempt may succeed. */
export function failureToOpen(cause: unknown): HeadraceError {
  if (cause instanceof HeadraceError) return cause;
  return new HeadraceError("UNREACHABLE", messageOf(cause), { cause });
}

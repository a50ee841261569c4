import type { HeadraceError } from "../errors";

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
  /** The listener hears nothing more. */
  close(): void;
}

export interface Transport {
  /** For error messages. */
  readonly name: string;
  /** A remote connection can break unseen, and can be made again. */
  readonly remote: boolean;
  open(listener: ConnectionListener): Connection;
}

import type { Msg, NatsConnection, Subscription } from "@nats-io/transport-node";
import { HeadraceError, messageOf } from "../../api/errors";
import { setImmediate } from "../../util/timers";

/** The broker's use of core NATS. */
export class NatsPublisher {
  connected = true;

  private nextFlush: Promise<boolean> | undefined;

  constructor(
    readonly connection: NatsConnection,
    private readonly warn: (text: string) => void,
  ) {}

  get maxPayload(): number {
    return this.connection.info?.max_payload ?? 1024 * 1024;
  }

  /** Returns false if NATS is away. If nobody subscribes, NATS sends an empty message to `reply`. */
  publish(subject: string, message: Uint8Array, reply?: string): boolean {
    if (!this.connected) return false;
    try {
      this.connection.publish(subject, message, reply === undefined ? undefined : { reply });
      return true;
    } catch (cause) {
      this.warn(`A message to NATS was dropped: ${messageOf(cause)}`);
      return false;
    }
  }

  /** Whether all that was published and subscribed so far has reached NATS. One ping a turn. */
  flush(): Promise<boolean> {
    return (this.nextFlush ??= new Promise((resolve) => {
      setImmediate(() => {
        this.nextFlush = undefined;
        if (!this.connected) return resolve(false);
        this.connection.flush().then(
          () => resolve(true),
          () => resolve(false),
        );
      });
    }));
  }

  subscribe(subject: string, onMessage: (data: Buffer, message: Msg) => void): Subscription {
    return this.connection.subscribe(subject, {
      callback: (error, message) => {
        try {
          if (error) throw error;
          const { buffer, byteOffset, length } = message.data;
          onMessage(Buffer.from(buffer, byteOffset, length), message);
        } catch (cause) {
          this.warn(`A message from NATS was dropped: ${messageOf(cause)}`);
        }
      },
    });
  }
}

export function payloadTooLarge(size: number, maxPayload: number): HeadraceError {
  return new HeadraceError(
    "MESSAGE_TOO_LARGE",
    `A message of ${size} bytes, with its headers, is over NATS's max_payload of ${maxPayload}. ` +
      "Send less, or raise that on the NATS servers.",
  );
}

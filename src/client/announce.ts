import { OpKind } from "../wire/schema";
import type { Session } from "./session";

/** A NATS that has stalled must not keep a client from its own broker. */
const PATIENCE_MS = 1000;

/** Waits until the other brokers of a cluster can reach the client's channels. */
export function announce(session: Session): Promise<void> {
  return new Promise((resolve) => {
    const timer = setTimeout(resolve, PATIENCE_MS);
    const end = (): void => {
      clearTimeout(timer);
      resolve();
    };
    session.perform(OpKind.Announce, {}).then(end, end);
  });
}

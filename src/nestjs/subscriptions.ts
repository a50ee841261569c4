import type { Client, Message } from "../api/client";
import { HeadraceError } from "../api/errors";
import { quote } from "../util/names";
import type { Names } from "./names";
import type { Wildcard } from "./wildcards";

/** With many more under way, garbage collection doubles the cost of each. */
const EVENT_CONCURRENCY = 1000;
/** A service that returns to a long queue must not start all of it at once. */
const QUEUE_CONCURRENCY = 64;

/** The events of one pattern, and what handles them. */
export interface Listener {
  route: string;
  queue: string | undefined;
  wildcard: Wildcard | undefined;
  handle(message: Message<unknown>, sentAs: string): Promise<void>;
}

/** Brings a server its events. The patterns of a queue share one channel, which keeps their order. */
export async function subscribeToEvents(
  client: Client,
  names: Names,
  listeners: Listener[],
  concurrency: number | undefined,
  report: (error: Error) => void,
): Promise<void> {
  const byQueue = new Map<string | undefined, Map<string, Listener>>();
  for (const listener of listeners) {
    const { route, queue, wildcard } = listener;
    if (wildcard) {
      const handle = (message: Message<unknown>): Promise<void> | undefined => {
        const sentAs = names.routeOf(message.group!);
        return wildcard.matches(sentAs) ? listener.handle(message, sentAs) : undefined;
      };
      await client.subscribeGroup(names.groupsFrom(wildcard.start), handle, {
        concurrency: concurrency ?? EVENT_CONCURRENCY,
      });
    } else {
      const byGroup = byQueue.get(queue) ?? new Map<string, Listener>();
      byQueue.set(queue, byGroup.set(names.group(route), listener));
    }
  }

  for (const [queue, byGroup] of byQueue) {
    const ack = queue !== undefined;
    const options = {
      ack,
      concurrency: concurrency ?? (ack ? QUEUE_CONCURRENCY : EVENT_CONCURRENCY),
    };
    const channel = ack ? names.queue(queue) : client.newChannel("nestjs");
    const join = (): Promise<unknown> =>
      Promise.all(
        Array.from(byGroup.keys(), (group) =>
          client.groupAdd(group, channel, ack ? { ttlMs: Infinity } : undefined),
        ),
      );
    const reported = new Set<string>();
    const handle = (message: Message<unknown>): Promise<void> => {
      const { group } = message;
      const listener = byGroup.get(group ?? "");
      if (listener) return listener.handle(message, listener.route);
      const text = `This server has no handler for ${quote(group ?? channel)}.`;
      if (!ack || group === undefined) throw new Error(text);
      // A replica of another version may have one. To fail the event would use up its attempts.
      const handover = names.handover(queue, group);
      if (!reported.has(group)) report(new Error(`${text} Its events go to ${quote(handover)}.`));
      reported.add(group);
      return client.send(handover, message.body);
    };
    if (ack) {
      // The client restores the memberships of its own channels only.
      rejoinAfterBreaks(client, join, report);
      await Promise.all(
        Array.from(byGroup, ([group, listener]) => {
          const take = (message: Message<unknown>): Promise<void> =>
            listener.handle(message, listener.route);
          return client.subscribe(names.handover(queue, group), take, options);
        }),
      );
    }
    await client.subscribe(channel, handle, options);
    await join();
  }
}

/** After every break, since a short one may have cut off the attempt that followed a restart. */
function rejoinAfterBreaks(
  client: Client,
  join: () => Promise<unknown>,
  report: (error: Error) => void,
): void {
  client.on("reconnect", () => {
    join().catch((error: Error) => {
      if (!(error instanceof HeadraceError && error.code === "CLOSED")) report(error);
    });
  });
}

import type { BrokerHealth } from "../api/broker";
import type { Client } from "../api/client";
import { HeadraceError } from "../api/errors";
import type { BrokerStats } from "../api/stats";
import { SessionClient } from "../client/client";
import { setImmediate } from "../util/timers";
import type { OutgoingOp } from "../wire/ops";
import { readReport } from "../wire/report";
import type { Report } from "../wire/schema";

/** The broker that a dashboard shows. */
export interface Source {
  /** For the page's heading. */
  name: string;
  /** Throws while there is no connection, so that no action waits to run later. */
  client(): Client;
  /** If it runs in this process. */
  broker?: { health(): Promise<BrokerHealth>; stats(): Promise<BrokerStats> };
}

/**
 * One query, which the broker keeps small. The client's own methods would join many into one result,
 * of any size in bytes, and leave out fields that only the dashboard reads.
 */
export async function query(client: Client, op: OutgoingOp): Promise<Report> {
  // An embedded broker may answer at once, and a loop of queries must let the host's work run.
  await new Promise((resolve) => setImmediate(resolve));
  try {
    return readReport(await SessionClient.sessionOf(client).perform(op));
  } catch (cause) {
    // That error's advice is for those who change something.
    if (!(cause instanceof HeadraceError) || cause.code !== "OUTCOME_UNKNOWN") throw cause;
    throw new HeadraceError("UNREACHABLE", "The broker has stopped answering.", { cause });
  }
}

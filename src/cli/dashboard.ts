import { once } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import type { Client, ConnectOptions } from "../api/client";
import { HeadraceError } from "../api/errors";
import { dashboardOptions } from "../broker/options";
import { connect } from "../client/connect";
import type * as Dashboards from "../dashboard/dashboard";
import { withoutSecrets } from "../util/address";
import { connectionOf } from "./connection";
import { log, print, stopController } from "./terminal";
import { inShellTerms } from "./wording";

const RETRY_MS = 500;
const CLOSE_TIMEOUT_MS = 1000;

interface DashboardFlags {
  host?: string;
  port?: number;
  insecure?: boolean;
  json?: boolean;
}

/** A broker that may not have started yet, and may go away. */
class RemoteBroker {
  readonly name: string;
  private current: Client | undefined;
  private absence: HeadraceError;

  constructor(
    private readonly url: string,
    private readonly options: ConnectOptions,
  ) {
    this.name = withoutSecrets(url);
    this.absence = new HeadraceError("UNREACHABLE", `No broker has answered at ${this.name} yet.`);
  }

  client(): Client {
    if (this.current?.connected) return this.current;
    throw this.absence;
  }

  /** Until the signal. It rejects if the first broker to answer refuses this client. */
  async stayConnected(signal: AbortSignal): Promise<void> {
    const stopped = once(signal, "abort");
    for (let attempt = 0; !this.current && !signal.aborted; attempt++) {
      try {
        this.current = await connect(this.url, this.options);
      } catch (error) {
        if (!(error instanceof HeadraceError) || error.code !== "UNREACHABLE") throw error;
        if (attempt === 0) log(`${inShellTerms(error.message)} The dashboard keeps trying.`);
        await sleep(RETRY_MS, undefined, { signal }).catch(() => {});
      }
    }
    // From here on the client reconnects by itself, and warns if it is refused.
    this.current
      ?.on("disconnect", (cause) => this.noteAbsence("The connection broke", cause))
      .on("warning", (cause) => this.noteAbsence("The broker refuses the dashboard", cause));
    if (!signal.aborted) await stopped;
    // The page has been told the outcome of each action, or has been cut off.
    await this.current?.close({ timeoutMs: CLOSE_TIMEOUT_MS }).catch(() => {});
  }

  private noteAbsence(what: string, cause: Error): void {
    const message = `${what}: ${inShellTerms(cause.message).replace(/\.$/, "")}.`;
    this.absence = new HeadraceError("UNREACHABLE", message, { cause });
  }
}

export async function dashboard(flags: DashboardFlags): Promise<void> {
  const { host, port, insecure = false, json } = flags;
  const { url, options } = connectionOf(flags);
  const broker = new RemoteBroker(url, options);
  const { signal } = stopController();
  // eslint-disable-next-line @typescript-eslint/no-require-imports -- other commands do without it
  const { Dashboard } = require("../dashboard/dashboard") as typeof Dashboards;
  const server = await Dashboard.start(broker, dashboardOptions.parse({ host, port }), insecure);
  try {
    await print([
      json ? JSON.stringify({ dashboardUrl: server.url }) : `Dashboard on ${server.url}`,
    ]);
    await broker.stayConnected(signal);
  } finally {
    await server.close();
  }
}

import { EventEmitter } from "node:events";
import { distinctUntilChanged, ReplaySubject } from "rxjs";
import type { Client } from "../api/client";
import { connect } from "../client/connect";
import type { HeadraceClientOptions, HeadraceStatus } from "./options";

/** The connection of a server or a client, with its status and events. It can be opened again. */
export class Connection {
  /** Set while it is open. */
  client: Client | undefined;
  readonly events = new EventEmitter();
  private readonly statuses = new ReplaySubject<HeadraceStatus>(1);
  readonly status = this.statuses.pipe(distinctUntilChanged());
  private opening: Promise<Client> | undefined;
  private closing: Promise<void> = Promise.resolve();

  constructor(
    private readonly options: HeadraceClientOptions,
    private readonly log: (error: Error) => void,
  ) {}

  /** Callers share one attempt. After a failure, the next caller makes a new one. */
  open(): Promise<Client> {
    if (this.opening) return this.opening;
    const { url, timeoutMs, security } = this.options;
    this.opening = connect(url, { timeoutMs, security });
    this.opening
      .then(
        (client) => this.opened(client),
        () => {
          this.opening = undefined;
          this.statuses.next("disconnected");
        },
      )
      .catch(this.log);
    return this.opening;
  }

  unwrap(): Client {
    if (this.client) return this.client;
    throw new Error('Not connected. Call "listen" on a server, or "connect" on a client, first.');
  }

  report(error: Error): void {
    this.log(error);
    if (this.events.listenerCount("error") > 0) this.events.emit("error", error);
  }

  /** Reports a loss and does not reject, which would make Nest skip the rest of its shutdown. */
  async close(timeoutMs?: number): Promise<void> {
    const client = await this.opening?.catch(() => undefined);
    if (client && client === this.client) {
      this.client = this.opening = undefined;
      this.closing = client
        .close({ timeoutMs })
        .catch((error: Error) => this.report(error))
        .then(() => {
          if (!this.client) this.statuses.next("disconnected");
          this.events.emit("close");
        });
    }
    return this.closing;
  }

  private opened(client: Client): void {
    this.client = client;
    client.on("warning", (warning) => this.report(warning));
    client.on("disconnect", (cause) => {
      this.statuses.next("reconnecting");
      this.events.emit("disconnect", cause);
    });
    client.on("reconnect", (details) => {
      this.statuses.next("connected");
      this.events.emit("reconnect", details);
    });
    this.statuses.next("connected");
    this.events.emit("connect");
  }
}

import { once } from "node:events";
import { createServer, type IncomingMessage, type ServerResponse } from "node:http";
import { type AddressInfo, isIPv6 } from "node:net";
import type { BrokerHealth } from "../api/broker";
import { messageOf } from "../api/errors";
import type { Extension } from "../api/extension";
import { startFailure } from "../util/listen-address";

const MAX_CONNECTIONS = 64;
const SILENCE_MS = 10_000;
const TEXT = "text/plain; charset=utf-8";
const PROMETHEUS = "text/plain; version=0.0.4; charset=utf-8";

interface Source {
  metrics(): Promise<string>;
  health(): Promise<BrokerHealth>;
}

type Answer = [status: number, body: string, type?: string];

/** `/metrics` and `/healthz` over HTTP. */
export class MetricsServer implements Extension {
  url!: string;
  private scrape: Promise<string> | undefined;
  private readonly server = createServer(
    { headersTimeout: SILENCE_MS, requestTimeout: SILENCE_MS },
    (request, response) => void this.respond(request, response),
  );

  private constructor(private readonly source: Source) {
    this.server.maxConnections = MAX_CONNECTIONS;
    this.server.timeout = SILENCE_MS;
  }

  /** `host` is a numeric address. */
  static async start(source: Source, host: string, port: number): Promise<MetricsServer> {
    const extension = new MetricsServer(source);
    const origin = `http://${isIPv6(host) ? `[${host}]` : host}`;
    try {
      await once(extension.server.listen({ host, port, exclusive: true }), "listening");
    } catch (error) {
      throw startFailure(Object.assign(error as Error, { address: `${origin}:${port}` }));
    }
    // A failure to accept one connection must not end the host.
    extension.server.on("error", () => {});
    extension.url = `${origin}:${(extension.server.address() as AddressInfo).port}/metrics`;
    return extension;
  }

  async close(): Promise<void> {
    const closed = new Promise((resolve) => this.server.close(resolve));
    this.server.closeAllConnections();
    await closed;
  }

  private async respond(request: IncomingMessage, response: ServerResponse): Promise<void> {
    const [status, body, type = TEXT] = await this.answer(request).catch((error): Answer => [
      503,
      `${messageOf(error)}\n`,
    ]);
    const headers = { "Content-Type": type, "Cache-Control": "no-store", Allow: "GET, HEAD" };
    response.writeHead(status, headers).end(body);
  }

  private async answer({ method, url = "" }: IncomingMessage): Promise<Answer> {
    const [path] = url.split("?");
    if (path !== "/metrics" && path !== "/healthz") return [404, "Try /metrics or /healthz.\n"];
    if (method !== "GET" && method !== "HEAD") return [405, "Use GET.\n"];
    if (path === "/healthz") {
      const { healthy, reasons } = await this.source.health();
      return healthy ? [200, "ok\n"] : [503, `${reasons.join("\n")}\n`];
    }
    // Scrapes that overlap share the work.
    this.scrape ??= this.source.metrics().finally(() => (this.scrape = undefined));
    return [200, await this.scrape, PROMETHEUS];
  }
}

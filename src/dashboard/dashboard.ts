import { once } from "node:events";
import { createServer, type IncomingMessage, type ServerResponse } from "node:http";
import { type AddressInfo, isIPv6 } from "node:net";
import { type ErrorCode, HeadraceError, messageOf } from "../api/errors";
import type { Extension } from "../api/extension";
import { resolveKeylessHost, startFailure } from "../util/listen-address";
import type { Problem } from "./answers";
import { apiRoutes, type Route } from "./api";
import { type Content, readAssets } from "./assets";
import { Guard, SECURITY_HEADERS } from "./guard";
import { Refusal } from "./refusal";
import { Sampler } from "./sampler";
import type { Source } from "./source";

const MAX_CONNECTIONS = 64;
/** One connection may carry many requests at once. */
const MAX_OPEN_REQUESTS = 256;
const REQUEST_TIMEOUT_MS = 10_000;
const SILENCE_MS = 60_000;
/** For an address that stands for all of the machine's, one that a browser can open. */
const LOOPBACK_FOR: Partial<Record<string, string>> = { "0.0.0.0": "127.0.0.1", "::": "::1" };
const STATUS_BY_CODE: Partial<Record<ErrorCode, number>> = {
  INVALID_NAME: 400,
  INVALID_OPTION: 400,
  UNAUTHORIZED: 403,
};

const originOf = (host: string, port: number): string =>
  `http://${isIPv6(host) ? `[${host}]` : host}:${port}`;
const json = (value: unknown): Content => ({
  type: "application/json",
  body: JSON.stringify(value),
});

function failureOf(error: unknown, request: IncomingMessage): [status: number, Content] {
  const code = error instanceof HeadraceError ? error.code : undefined;
  const status = error instanceof Refusal ? error.status : code && (STATUS_BY_CODE[code] ?? 503);
  const problem: Problem = { error: messageOf(error), code };
  const isForReader = request.headers.accept?.includes("text/html");
  const text = { type: "text/plain; charset=utf-8", body: `${problem.error}\n` };
  return [status ?? 500, isForReader ? text : json(problem)];
}

/** The dashboard's HTTP server. Its source's client is not its own to close. */
export class Dashboard implements Extension {
  url!: string;
  private readonly closing = new AbortController();
  private readonly server = createServer(
    { headersTimeout: REQUEST_TIMEOUT_MS, requestTimeout: REQUEST_TIMEOUT_MS },
    (request, response) => void this.respond(request, response),
  );
  private openRequests = 0;

  private constructor(
    private readonly guard: Guard,
    private readonly assets: Map<string, Content>,
    private readonly routes: Map<string, Route>,
  ) {
    this.server.maxConnections = MAX_CONNECTIONS;
    this.server.timeout = SILENCE_MS;
  }

  static async start(
    source: Source,
    address: { host: string; port: number },
    insecure: boolean,
  ): Promise<Dashboard> {
    const host = await resolveKeylessHost(address, insecure);
    const guard = new Guard([address.host, host], host in LOOPBACK_FOR);
    const sampler = new Sampler(source);
    const dashboard = new Dashboard(guard, await readAssets(), apiRoutes(source, sampler));
    const port = await dashboard.listen(host, address.port);
    dashboard.url = `${originOf(LOOPBACK_FOR[host] ?? host, port)}/${guard.token}/`;
    void sampler.run(dashboard.closing.signal);
    return dashboard;
  }

  async close(): Promise<void> {
    this.closing.abort();
    const closed = new Promise((resolve) => this.server.close(resolve));
    this.server.closeAllConnections();
    await closed;
  }

  private async listen(host: string, port: number): Promise<number> {
    try {
      await once(this.server.listen({ host, port, exclusive: true }), "listening");
    } catch (error) {
      throw startFailure(Object.assign(error as Error, { address: originOf(host, port) }));
    }
    // A failure to accept one connection must not end the host.
    this.server.on("error", () => {});
    return (this.server.address() as AddressInfo).port;
  }

  private async respond(request: IncomingMessage, response: ServerResponse): Promise<void> {
    this.openRequests++;
    const [status, { type, body }] = await this.answer(request, response).catch((error) =>
      failureOf(error, request),
    );
    this.openRequests--;
    response.writeHead(status, { ...SECURITY_HEADERS, "Content-Type": type }).end(body);
  }

  private async answer(
    request: IncomingMessage,
    response: ServerResponse,
  ): Promise<[status: number, Content]> {
    const [, fullPath = "", parameters] = /^([^?]*)(.*)$/s.exec(request.url ?? "")!;
    const path = this.guard.admit(request, fullPath);
    if (this.openRequests > MAX_OPEN_REQUESTS) throw new Refusal(429, "The dashboard is busy.");
    if (path === "") {
      // The page's own addresses are relative to its folder.
      response.setHeader("Location", `${fullPath}/`);
      return [307, { type: "text/plain", body: "" }];
    }
    const asset = this.assets.get(path.slice(1));
    const route = this.routes.get(path.slice(1));
    if (!asset && !route) throw new Refusal(404, "The dashboard has no such page.");
    const allowed = route?.method === "POST" ? ["POST"] : ["GET", "HEAD"];
    if (!allowed.includes(request.method ?? "")) {
      response.setHeader("Allow", allowed.join(", "));
      throw new Refusal(405, `Use ${allowed[0]}.`);
    }
    if (asset) return [200, asset];
    const gone = new AbortController();
    response.once("close", () => gone.abort());
    return [200, json(await route!.answer(new URLSearchParams(parameters), gone.signal))];
  }
}

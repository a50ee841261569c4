import { randomUUID } from "node:crypto";
import { createServer } from "node:http";
import { unescape } from "node:querystring";
import { json } from "node:stream/consumers";
import { HeadraceError } from "headrace";

/** @typedef {import("./service.mjs").Client} Client */
/** @typedef {import("node:http").IncomingMessage} Request */
/** @typedef {Promise<[status: number, body: object]>} Answer */

const MAX_REQUEST_BYTES = 65_536;

/** @type {(client: Client, request: Request) => Answer} */
async function queueMail(client, request) {
  if (!(Number(request.headers["content-length"]) <= MAX_REQUEST_BYTES)) {
    return [413, { error: `Give a Content-Length of at most ${MAX_REQUEST_BYTES}.` }];
  }
  const { to, subject, delayMs, id = randomUUID() } = Object(await json(request).catch(() => {}));
  if (typeof to !== "string" || typeof subject !== "string" || typeof id !== "string") {
    return [400, { error: "Send JSON in which `to`, `subject` and any `id` are strings." }];
  }
  // With a key, the client can safely repeat a send that a takeover has cut short.
  const { duplicate } = await client.send("mail", { to, subject }, { delayMs, key: id });
  return [202, { id, duplicate }];
}

/** @type {(client: Client, method: string | undefined, id: string) => Answer} */
async function routeOneMail(client, method, id) {
  if (method === "DELETE") return [200, { removed: await client.remove("mail", id) }];
  if (method !== "GET") return [404, { error: "No such route." }];
  const mail = (await client.get("mail", id)) ?? (await client.get("mail.failed", id));
  if (!mail) return [404, { error: "No unsent mail has that id." }];
  const { body, state, dueAt, error, failure } = mail;
  return [200, { ...body, state: failure ? "failed" : state, dueAt, error }];
}

/** @type {(client: Client, request: Request) => Answer} */
async function route(client, request) {
  const [, id] = /^\/mail\/(.+)/.exec(request.url ?? "") ?? [];
  if (id) return routeOneMail(client, request.method, unescape(id));
  switch (`${request.method} ${request.url}`) {
    case "POST /mail":
      return queueMail(client, request);
    case "GET /failed": {
      const { messages } = await client.peek("mail.failed");
      return [200, messages.map(({ body, failure }) => ({ ...body, failure }))];
    }
    case "POST /failed/redrive":
      return [200, { moved: await client.redrive("mail.failed") }];
    default:
      return [404, { error: "No such route." }];
  }
}

/** @type {(error: Error) => Awaited<Answer>} */
function answerTo(error) {
  const isBadInput = error instanceof HeadraceError && error.code === "INVALID_OPTION";
  return [isBadInput ? 400 : 503, { error: error.message }];
}

/** @param {Client} client */
export function createApi(client) {
  const server = createServer(async (request, response) => {
    const [status, body] = await route(client, request).catch(answerTo);
    // A connection that is kept alive would hold up the shutdown.
    if (!server.listening) response.setHeader("connection", "close");
    response.writeHead(status, { "content-type": "application/json" });
    response.end(`${JSON.stringify(body)}\n`);
  });
  return server;
}

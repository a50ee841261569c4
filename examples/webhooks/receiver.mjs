// Stands in for the tenants' endpoints. It prints each request, and answers a tenant's every fourth with 429.
import { createServer } from "node:http";
import { json } from "node:stream/consumers";

/** @type {Map<string | undefined, number>} */
const requests = new Map();

const receiver = createServer(async (request, response) => {
  const { id } = Object(await json(request).catch(() => {}));
  const count = (requests.get(request.url) ?? 0) + 1;
  requests.set(request.url, count);
  if (count % 4 === 0) response.writeHead(429, { "retry-after": "1" });
  console.log(`${request.url} ${id} ${response.statusCode}`);
  response.end();
});

receiver.listen(Number(process.env.PORT ?? 4000), "127.0.0.1", () => {
  const { port } = /** @type {import("node:net").AddressInfo} */ (receiver.address());
  console.log(`Receiver on http://127.0.0.1:${port}`);
});

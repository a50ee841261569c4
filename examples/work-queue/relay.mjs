// Stands in for a mail provider: it prints each mail. Stop it to make an outage.
import { createServer } from "node:http";
import { json } from "node:stream/consumers";

const relay = createServer(async (request, response) => {
  const { to, subject } = Object(await json(request).catch(() => {}));
  if (!String(to).includes("@")) return void response.writeHead(422).end("no such address");
  console.log(JSON.stringify({ to, subject }));
  response.end("sent");
});

relay.listen(Number(process.env.PORT ?? 2525), "127.0.0.1", () => {
  const { port } = /** @type {import("node:net").AddressInfo} */ (relay.address());
  console.log(`Relay on http://127.0.0.1:${port}`);
});

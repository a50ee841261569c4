// Sends each line that you type to everyone in the room. Ctrl-D leaves.
// Usage: node examples/chat-room/chat.mjs [broker URL] [your name]
import { createInterface } from "node:readline";
import { connect } from "headrace";

/** @typedef {{ from: string, text: string }} Line */

const [url, from = "anonymous"] = process.argv.slice(2);

/** @type {import("headrace").Client<{ lobby: Line }>} */
const client = await connect(url);

// This channel and its membership end with the client.
/** @type {import("headrace").ProcessChannel<Line>} */
const inbox = client.newChannel();
await client.groupAdd("lobby", inbox);
await client.subscribe(inbox, ({ body }) => {
  // Other people's text must not steer this terminal.
  console.log(`${body.from}: ${body.text}`.replace(/\p{Cc}/gu, " "));
});
console.log(`People here: ${(await client.groupMembers("lobby")).length}`);

for await (const text of createInterface({ input: process.stdin })) {
  await client.groupSend("lobby", { from, text });
}
await client.close();

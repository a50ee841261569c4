// Posts one line into the Django chat room.
// Usage: node announce.mjs [text]
import { connect } from "headrace";

/** @typedef {{ type: "chat.line", name: string, text: string }} Line */

const text = process.argv.slice(2).join(" ") || "Hello from Node";

/** @type {import("headrace").Client<{ lobby: Line }>} */
const client = await connect(process.env.HEADRACE_URL);

// Channels calls the consumer's method that `type` names: here, `chat_line`.
await client.groupSend("lobby", { type: "chat.line", name: "node", text });
console.log(`People here: ${(await client.groupMembers("lobby")).length}`);
await client.close();

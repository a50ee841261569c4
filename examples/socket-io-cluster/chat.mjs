// Sends each line that you type to everyone, whichever worker serves them. Ctrl-D leaves.
// Usage: node examples/socket-io-cluster/chat.mjs [server URL]
import { createInterface } from "node:readline";
import { io } from "socket.io-client";

const socket = io(process.argv[2] ?? "http://127.0.0.1:3000", { transports: ["websocket"] });
// Other people's text must not steer this terminal.
socket.on("said", (/** @type {string} */ line) => console.log(line.replace(/\p{Cc}/gu, " ")));

for await (const text of createInterface({ input: process.stdin })) socket.emit("say", text);
socket.close();

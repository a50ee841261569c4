import { io } from "socket.io-client";
import { fail, report, serveToParent } from "../harness/child";

/** For each client, the number of the next broadcast that it must get. */
const due: number[] = [];
let onProgress = (): void => {};

/** Every broadcast below this that had a listener has arrived. */
const progress = (): number => Math.min(...due);

const api = {
  /** A client gets every `rooms`th broadcast, starting at its room's number. */
  async listen(url: string, room: number, rooms: number, reportEvery: number): Promise<void> {
    const index = due.push(room) - 1;
    const auth = { room: `room ${room}` };
    const socket = io(url, { transports: ["websocket"], forceNew: true, auth });
    socket.on("update", ({ number }: { number: number }) => {
      if (number !== due[index]) fail(`Broadcast ${due[index]} was due, not ${number}`);
      const before = progress();
      due[index] = number + rooms;
      const after = progress();
      if (Math.floor(after / reportEvery) > Math.floor(before / reportEvery)) report(after);
      onProgress();
    });
    await new Promise<void>((resolve, reject) => {
      socket.on("connect", resolve).on("connect_error", reject);
    });
  },

  async drain(total: number): Promise<void> {
    while (progress() < total) await new Promise<void>((resolve) => (onProgress = resolve));
  },
};

export type SocketIoClients = typeof api;
serveToParent(api);

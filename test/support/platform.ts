export const IS_WINDOWS = process.platform === "win32";

/** Wine lacks a few things that Windows has. test/platforms/machines.mjs sets this. */
export const IN_WINE = process.env.IN_WINE !== undefined;

/** A library that this machine's compiler makes fits only its own Node. */
export const CAN_PRELOAD = process.platform === "linux" && process.env.EMULATED_NODE === undefined;

/** How a process ends that sends itself SIGKILL. Windows has no signals, and gives this code. */
export const KILLED_ITSELF = IS_WINDOWS ? { code: 1, stderr: "" } : { signal: "SIGKILL" };

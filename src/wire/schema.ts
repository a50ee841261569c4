export { AckMode } from "./generated/headrace/wire/ack-mode";
export { Batch } from "./generated/headrace/wire/batch";
export { Code } from "./generated/headrace/wire/code";
export { Hello } from "./generated/headrace/wire/hello";
export { LeaveMode } from "./generated/headrace/wire/leave-mode";
export { Op } from "./generated/headrace/wire/op";
export { OpKind } from "./generated/headrace/wire/op-kind";
export { Outcome } from "./generated/headrace/wire/outcome";
export { ReplyMode } from "./generated/headrace/wire/reply-mode";
export { Report } from "./generated/headrace/wire/report";
export { SendMode } from "./generated/headrace/wire/send-mode";

export const PROTOCOL_VERSION = 1;
/** The bit of a length that marks a MessagePack body. */
export const PACKED = 1 << 31;
export const NO_BYTES: Uint8Array = new Uint8Array(0);

import * as ackMode from "./generated/headrace/wire/ack-mode";
import * as batch from "./generated/headrace/wire/batch";
import * as code from "./generated/headrace/wire/code";
import * as creditMode from "./generated/headrace/wire/credit-mode";
import * as goodbye from "./generated/headrace/wire/goodbye";
import * as hello from "./generated/headrace/wire/hello";
import * as leaveMode from "./generated/headrace/wire/leave-mode";
import * as op from "./generated/headrace/wire/op";
import * as opKind from "./generated/headrace/wire/op-kind";
import * as outcome from "./generated/headrace/wire/outcome";
import * as prefetchMode from "./generated/headrace/wire/prefetch-mode";
import * as replyMode from "./generated/headrace/wire/reply-mode";
import * as report from "./generated/headrace/wire/report";
import * as revokeReason from "./generated/headrace/wire/revoke-reason";
import * as sendMode from "./generated/headrace/wire/send-mode";
import * as waitMode from "./generated/headrace/wire/wait-mode";
import * as welcome from "./generated/headrace/wire/welcome";

// Aliases, because `export { … } from` compiles to getters, which are slow on the hot path.
export import AckMode = ackMode.AckMode;
export import Batch = batch.Batch;
export import Code = code.Code;
export import CreditMode = creditMode.CreditMode;
export import Goodbye = goodbye.Goodbye;
export import Hello = hello.Hello;
export import LeaveMode = leaveMode.LeaveMode;
export import Op = op.Op;
export import OpKind = opKind.OpKind;
export import Outcome = outcome.Outcome;
export import PrefetchMode = prefetchMode.PrefetchMode;
export import ReplyMode = replyMode.ReplyMode;
export import Report = report.Report;
export import RevokeReason = revokeReason.RevokeReason;
export import SendMode = sendMode.SendMode;
export import WaitMode = waitMode.WaitMode;
export import Welcome = welcome.Welcome;

export const PROTOCOL_VERSION = 1;
/** Counts the additions to it. Each side sends only what the other's revision has. */
export const PROTOCOL_REVISION = 5;
/** The bit of a length that marks a MessagePack body. */
export const PACKED = 1 << 31;
/** The bit that marks a body which starts with an annotation: a 32-bit size, and that many bytes. */
export const ANNOTATED = 1 << 30;
export const SIZE_MASK = ANNOTATED - 1;
export const NO_BYTES: Uint8Array = new Uint8Array(0);

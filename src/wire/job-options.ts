import { Builder } from "flatbuffers";
import type { MessageState } from "../api/jobs";
import { JobOptions } from "./generated/headrace/wire/job-options";
import { MessageId as WireMessageId } from "./generated/headrace/wire/message-id";
import type { MessageId } from "./message-id";

/** By their numbers on the wire. */
export const MESSAGE_STATES = ["queued", "delayed", "inFlight"] as const;

/** What an op asks for beyond its own fields. docs/protocol.md explains them. */
export interface JobOptionFields {
  replacement?: number;
  repeatMs?: number;
  key?: string;
  id?: MessageId;
  failedIn?: string;
  state?: MessageState;
  laterKeys?: Uint8Array;
}

/** Undefined if nothing is asked for, so that an older broker takes the op too. */
export function writeJobOptions(fields: JobOptionFields): Uint8Array | undefined {
  if (Object.values(fields).every((value) => value === undefined)) return undefined;
  const { replacement = 0, repeatMs = 0, id, state, laterKeys } = fields;
  const builder = new Builder(64 + (laterKeys?.length ?? 0));
  const [key, failedIn] = [fields.key, fields.failedIn].map((text) =>
    text === undefined ? 0 : builder.createByteVector(Buffer.from(text)),
  );
  const later = laterKeys ? builder.createByteVector(laterKeys) : 0;
  JobOptions.startJobOptions(builder);
  JobOptions.addLaterKeys(builder, later);
  JobOptions.addReplacement(builder, replacement);
  JobOptions.addRepeatMs(builder, repeatMs);
  JobOptions.addKey(builder, key!);
  JobOptions.addFailedIn(builder, failedIn!);
  if (id) {
    const { position, stamp, wasScheduled } = id;
    JobOptions.addId(
      builder,
      WireMessageId.createMessageId(builder, position, stamp, wasScheduled),
    );
  }
  // The generated code would leave out the first state, as if it were a default.
  builder.forceDefaults(true);
  if (state) JobOptions.addState(builder, MESSAGE_STATES.indexOf(state));
  builder.finish(JobOptions.endJobOptions(builder));
  return builder.asUint8Array();
}

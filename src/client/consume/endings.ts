// Why an attempt is no longer its worker's. Each is the reason of the message's signal.
import { HeadraceError } from "../../api/errors";
import { quote } from "../../util/names";

const jobFrom = (channel: string): string => `A job from ${quote(channel)}`;

export const timedOut = (channel: string): HeadraceError =>
  new HeadraceError("TIMEOUT", `${jobFrom(channel)} was not finished within its ackTimeoutMs.`);

export const removed = (channel: string): HeadraceError =>
  new HeadraceError("CLOSED", `${jobFrom(channel)} was removed or purged while it ran.`);

export const notReclaimed = (channel: string): HeadraceError =>
  new HeadraceError(
    "CLOSED",
    `${jobFrom(channel)} could not be reclaimed after the link to the broker ended.`,
  );

export const leftUnsettled = (channel: string): HeadraceError =>
  new HeadraceError("CLOSED", `${jobFrom(channel)} was not acknowledged before its loop ended.`);

export const cutShort = (channel: string): HeadraceError =>
  new HeadraceError("CLOSED", `${jobFrom(channel)} was still running when its client closed.`);

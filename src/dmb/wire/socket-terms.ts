import type { SocketTerms } from "../../transport/multipart-connection";

/** The size is well above a legal message's, so that one with an oversized body can be answered. */
const LIMITS = { maxMessageBytes: 4 * 1024 * 1024, maxFrames: 64 };

export const SERVER_TERMS: SocketTerms = { ...LIMITS, type: "ROUTER" };

export function clientTerms(routingId: Buffer): SocketTerms {
  return { ...LIMITS, type: "DEALER", routingId };
}

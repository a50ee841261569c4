import type { ChannelInfo } from "../api/stats";

/** Whether the channel is paused, or a limit keeps some of its messages from starting. */
export const isHeldBack = ({ paused, heldBack = 0 }: ChannelInfo): boolean =>
  paused || heldBack > 0;

/** How many messages wait for nothing but a consumer. */
export const readyIn = ({ depth, inFlight, delayed = 0, heldBack = 0 }: ChannelInfo): number =>
  depth - inFlight - delayed - heldBack;

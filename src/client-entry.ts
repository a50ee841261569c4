// `headrace/client`. The main entry exports all of this too.
export type {
  AnyChannels,
  BodyOf,
  ChannelName,
  PatternBody,
  ProcessChannel,
  ReplyOf,
  RequestOf,
} from "./api/channel-map";
export type * from "./api/client";
export { HeadraceError, type ErrorCode } from "./api/errors";
export type * from "./api/jobs";
export type * from "./api/listenable";
export type * from "./api/stats";
export { connect } from "./client/connect";
export { generateKeyPair, type KeyPair } from "./util/keys";

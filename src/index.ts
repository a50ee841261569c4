export { Broker } from "./broker/broker";
export type {
  BrokerOptions,
  BrokerSecurity,
  ChannelRule,
  ClientKey,
  DmbOptions,
  MetricsOptions,
} from "./broker/options";
export type { ClusterOptions } from "./cluster/options";
export { connect } from "./client/connect";
export type * from "./api/client";
export { HeadraceError, type ErrorCode } from "./api/errors";
export { generateKeyPair, type KeyPair } from "./util/keys";

export type * from "./api/broker";
export type * from "./api/shared-broker";
export { Broker } from "./broker/lazy-broker";
export * from "./client-entry";

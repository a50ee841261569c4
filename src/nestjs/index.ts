export { HeadraceClient } from "./client";
export { HeadraceContext, type HeadraceHeaders } from "./context";
export type {
  HeadraceClientOptions,
  HeadraceEvents,
  HeadraceServerOptions,
  HeadraceStatus,
} from "./options";
export { HeadraceServer } from "./server";

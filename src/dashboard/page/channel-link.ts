import { element } from "./dom.js";
import { visible } from "./format.js";
import { linkTo } from "./route.js";

export function channelLink(channel: string): HTMLAnchorElement {
  return Object.assign(element("a", "name", visible(channel)), { href: linkTo({ channel }) });
}

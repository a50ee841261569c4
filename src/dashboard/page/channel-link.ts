import { element } from "./dom.js";
import { visibleName } from "./format.js";
import { linkTo } from "./route.js";

export function channelLink(channel: string): HTMLAnchorElement {
  return Object.assign(element("a", "name", visibleName(channel)), { href: linkTo({ channel }) });
}

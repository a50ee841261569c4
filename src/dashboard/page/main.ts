import { ChannelView } from "./channel-view.js";
import { byId } from "./dom.js";
import { visibleName } from "./format.js";
import { ListView } from "./list-view.js";
import { currentRoute, linkTo } from "./route.js";
import { watchStatus } from "./status.js";

const listView = new ListView();
const channelView = new ChannelView();
/** Where the overview was left, while a channel is shown. */
let departure: { channel: string; scrollY: number } | undefined;

function showRoute(): void {
  const route = currentRoute();
  const isChannel = "channel" in route;
  if (isChannel) departure ??= { channel: route.channel, scrollY };
  byId("overview").hidden = isChannel;
  byId("channel").hidden = !isChannel;
  document.title = isChannel ? `${visibleName(route.channel)} · Headrace` : "Headrace";
  if (isChannel) {
    listView.close();
    byId<HTMLAnchorElement>("back").href = linkTo(listView.route);
    channelView.open(route);
    return;
  }
  channelView.close();
  listView.open(route);
  if (!departure) return;
  scrollTo(0, departure.scrollY);
  listView.focusOn(departure.channel);
  departure = undefined;
}

addEventListener("hashchange", showRoute);
showRoute();
watchStatus(() => (byId("channel").hidden ? listView.open(listView.route) : channelView.refresh()));

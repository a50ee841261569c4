// What is shown stands in the URL's fragment, so that links, reloading and the back button work.
import { encode } from "./requests.js";

export interface ListRoute {
  list: string;
  search?: string;
  sort?: string;
  page?: number;
}

export interface ChannelRoute {
  channel: string;
  show?: string;
}

export function currentRoute(): ListRoute | ChannelRoute {
  const parameters = new URLSearchParams(location.hash.slice(1));
  const read = (name: string): string | undefined => parameters.get(name) || undefined;
  const channel = read("channel");
  if (channel !== undefined) return { channel, show: read("show") };
  return {
    list: ["failed", "groups"].find((list) => list === read("list")) ?? "channels",
    search: read("search"),
    sort: read("sort"),
    page: Number(read("page")) || undefined,
  };
}

export const linkTo = (route: ListRoute | ChannelRoute): string => `#${encode({ ...route })}`;

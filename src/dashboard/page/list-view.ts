import type { ChannelListing, ChannelRow, GroupRow, Listing } from "../answers.js";
import { channelLink } from "./channel-link.js";
import { byId, element, onPress, setEnabled, setText, showEmpty, showTabs } from "./dom.js";
import { count, duration, figure, plural, size, visible, visibleName } from "./format.js";
import { Poller } from "./poller.js";
import { get } from "./requests.js";
import { linkTo, type ListRoute } from "./route.js";
import { type Layout, Table } from "./table.js";

const TYPING_PAUSE_MS = 150;

const CHANNELS: Layout<ChannelRow> = {
  nameLabel: "Channel",
  nameOf: ({ name }) => channelLink(name),
  badgeOf({ name, hasDeadLetters, paused, lanes, heldBack }) {
    const parts = [
      hasDeadLetters ? "Failed" : name.includes("!") && "Process",
      paused && "Paused",
      lanes && plural(lanes, "lane"),
      heldBack && `${figure(heldBack)} held back`,
    ];
    return [parts.filter(Boolean).join(" · "), hasDeadLetters ? "bad" : paused ? "warn" : ""];
  },
  columns: [
    { key: "depth", label: "Messages", format: figure },
    { key: "delayed", label: "Delayed", format: figure, isMinor: true },
    { key: "inFlight", label: "In flight", format: figure, isMinor: true },
    { key: "subscribers", label: "Subscribers", format: figure, isMinor: true },
    {
      key: "oldestAgeMs",
      label: "Oldest",
      format: (ms) => (ms ? duration(ms) : "–"),
      isMinor: true,
    },
    { key: "bytes", label: "Size", format: size, isMinor: true },
  ],
};

const GROUPS: Layout<GroupRow> = {
  nameLabel: "Group",
  nameOf: ({ name }) => element("span", "name", visibleName(name)),
  columns: [{ key: "members", label: "Members", format: figure }],
};

const NOTHING_YET: Record<string, [title: string, text: string]> = {
  channels: ["No channels yet", "A channel appears here while it has messages or subscribers."],
  failed: ["No failed messages", "Channels that hold dead letters appear here."],
  groups: ["No groups yet", "A group appears here while it has members."],
};

type Answer = ChannelListing | Listing<GroupRow>;

/** The searchable table of channels or groups. */
export class ListView {
  route: ListRoute = { list: "channels" };
  private readonly search = byId<HTMLInputElement>("search");
  private readonly channels = new Table(CHANNELS, (sort) => this.change({ sort }));
  private readonly groups = new Table(GROUPS, (sort) => this.change({ sort }));
  /** What the rows on the page were asked for with. */
  private shown: ListRoute | undefined;
  private shownPage = 0;
  private readonly poller = new Poller<Answer>({
    intervalMs: 2000,
    isCostly: true,
    load: (signal) => {
      const { list, ...search } = this.route;
      if (list === "groups") return get("groups", search, signal);
      return get("channels", { ...search, show: list === "failed" ? list : undefined }, signal);
    },
    show: (answer) => this.showAnswer(answer),
    fail: ({ message, status }) => {
      // The page's alert tells of an absent broker, and the last rows are still of use.
      if (this.isShown() && status !== 400) return;
      this.shown = undefined;
      byId("table").hidden = byId("list-footer").hidden = true;
      showEmpty(byId("list-empty"), "The list cannot be shown", visible(message));
    },
  });

  constructor() {
    this.search.addEventListener("input", () =>
      this.change({ search: this.search.value || undefined }, TYPING_PAUSE_MS),
    );
    const turn = (by: number): void =>
      this.change({ page: Math.max(0, this.shownPage + by) || undefined });
    onPress(byId("list-previous"), () => turn(-1));
    onPress(byId("list-next"), () => turn(1));
    document.addEventListener("keydown", (event) => {
      if (event.key !== "/" || event.target === this.search || byId("overview").hidden) return;
      event.preventDefault();
      this.search.focus();
    });
  }

  open(route: ListRoute, delayMs = 0): void {
    this.route = route;
    const { list, search = "" } = route;
    if (this.search.value !== search) this.search.value = search;
    showTabs(byId("lists"), list, (other) => linkTo({ list: other, search: route.search }));
    this.poller.restart(delayMs);
  }

  close(): void {
    this.poller.stop();
  }

  focusOn(channel: string): void {
    this.channels.focusOn(channel);
  }

  private isShown(): boolean {
    return this.shown !== undefined && linkTo(this.shown) === linkTo(this.route);
  }

  /** It makes no entry in the browser's history, which each key press would. */
  private change(change: Partial<ListRoute>, delayMs = 0): void {
    const route = { ...this.route, page: undefined, ...change };
    history.replaceState(null, "", linkTo(route));
    this.open(route, delayMs);
  }

  private showAnswer(answer: Answer): void {
    if ("deadLetters" in answer) {
      setText(byId("failed-count"), answer.deadLetters > 0 ? figure(answer.deadLetters) : "");
      this.showRows(this.channels, answer, this.route.sort ?? "depth");
    } else {
      this.showRows(this.groups, answer, this.route.sort ?? "members");
    }
  }

  private showRows<Row extends { name: string }>(
    table: Table<Row>,
    listing: Listing<Row>,
    sort: string,
  ): void {
    const { rows, offset, matches, hasNext, stoppedAfter } = listing;
    const isHeld = this.isShown() && table.isInUse();
    if (this.isShown() && table.isAimedAt()) return table.showFigures(rows, sort);
    if (this.shown?.list !== this.route.list) table.attach(byId("table"));
    this.shown = this.route;
    this.shownPage = listing.page;
    const last = offset + rows.length;
    const summary = [
      rows.length > 0 && `${count(offset + 1)}–${count(last)} of ${count(matches)}`,
      stoppedAfter && `Only the first ${count(stoppedAfter)} names were searched`,
      !hasNext && last < matches && "Search to find the others",
      isHeld && "Rows stay in place while you are in the table",
    ].filter(Boolean);
    setText(byId("list-summary"), summary.join(" · "));
    if (isHeld) return table.showFigures(rows, sort);

    table.show(rows, sort);
    byId("table").hidden = rows.length === 0;
    byId("list-footer").hidden = summary.length === 0;
    byId("list-previous").hidden = byId("list-next").hidden = offset === 0 && !hasNext;
    setEnabled(byId("list-previous"), offset > 0);
    setEnabled(byId("list-next"), hasNext);
    if (rows.length > 0) showEmpty(byId("list-empty"));
    else this.showNothing();
  }

  private showNothing(): void {
    const { list, search } = this.route;
    const box = byId("list-empty");
    if (!search) return showEmpty(box, ...NOTHING_YET[list]!);
    const title = `No name here contains “${visible(search)}”`;
    if (list !== "channels" || search.includes("*")) return showEmpty(box, title);
    showEmpty(box, title, "Unused channels are not listed. Open ", channelLink(search), " anyway.");
  }
}

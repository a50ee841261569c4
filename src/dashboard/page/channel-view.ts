import type { ChannelRow } from "../answers.js";
import { type Action, confirmAction, type Outcome, runAction } from "./actions.js";
import { channelLink } from "./channel-link.js";
import { byId, type Fact, onPress, setEnabled, setText, showFacts, showTabs } from "./dom.js";
import { duration, figure, size, visible, visibleName } from "./format.js";
import { MessageList } from "./message-list.js";
import { Poller } from "./poller.js";
import { get } from "./requests.js";
import { type ChannelRoute, linkTo } from "./route.js";

const UNLISTED =
  "The broker does not list this channel: it is empty and unused, a cluster holds it, or the dashboard's key may not see it.";

/** Only those that apply, so a plain channel has none. */
function limitFacts({ paused, lanes, heldBack, heldBackBy }: ChannelRow): Fact[] {
  const facts: Fact[] = [];
  if (lanes) facts.push(["Lanes", figure(lanes)]);
  if (heldBack) facts.push([`Held back by ${heldBackBy}`, figure(heldBack)]);
  if (paused) facts.push(["Deliveries", "Paused", "warn"]);
  return facts;
}

/** One channel: its live figures, its messages, and what can be done to them. */
export class ChannelView {
  private route: Required<ChannelRoute> | undefined;
  private row: ChannelRow | undefined;
  /** The channels that hold this one's dead letters. */
  private failedIn: string[] = [];
  private finding = new AbortController();
  private isActing = false;
  private readonly messages = new MessageList(() => this.showButtons());
  private readonly poller = new Poller<ChannelRow | null>({
    intervalMs: 1000,
    isCostly: true,
    load: (signal) => get("channel", { channel: this.route?.channel }, signal),
    show: (row) => {
      this.showFigures(row ?? undefined);
      this.showNote(row ? "" : UNLISTED);
      // There is nothing to disturb in an empty list.
      if (row?.depth && this.route?.show === "all" && this.messages.isEmpty) this.loadMessages();
    },
    // The page's alert tells of an absent broker.
    fail: ({ status, message }) => this.showNote(status === 400 ? message : ""),
  });

  constructor() {
    onPress(byId("refresh"), () => this.refresh());
    onPress(byId("purge"), () => void this.act("purge"));
    onPress(byId("redrive"), () => void this.act("redrive"));
  }

  open({ channel, show = "all" }: ChannelRoute): void {
    const isNew = channel !== this.route?.channel;
    this.route = { channel, show };
    showTabs(byId("states"), show, (other) => linkTo({ channel, show: other }));
    if (!isNew) return this.loadMessages();
    this.messages.close();
    byId("redrive").hidden = true;
    this.showFigures(undefined);
    this.showFailedIn([]);
    this.showNote("");
    this.showOutcome(["", ""]);
    setText(byId("channel-name"), visibleName(channel));
    byId("channel-name").focus({ preventScroll: true });
    scrollTo(0, 0);
    this.refresh();
  }

  close(): void {
    this.route = undefined;
    this.showOutcome(["", ""]);
    this.poller.stop();
    this.finding.abort();
    this.messages.close();
  }

  refresh(): void {
    if (!this.route) return;
    this.poller.restart();
    this.loadMessages();
    this.finding.abort();
    const { signal } = (this.finding = new AbortController());
    get<string[]>("dead-letter-channels", { channel: this.route.channel }, signal).then(
      (names) => {
        if (signal.aborted) return;
        this.showFailedIn(names);
        if (this.route?.show === "failed" && names.length > 0) this.loadMessages();
      },
      // The list of messages fails in the same way, and says why.
      () => {},
    );
  }

  private loadMessages(): void {
    const { channel, show } = this.route!;
    const [holder] = this.failedIn;
    const isElsewhere = show === "failed" && holder !== undefined && !this.row?.hasDeadLetters;
    this.messages.open(
      isElsewhere ? { channel: holder, show, failedOn: channel } : { channel, show },
    );
  }

  private async act(action: Action): Promise<void> {
    const { channel } = this.route!;
    if (this.isActing) return;
    this.isActing = true;
    if (await confirmAction(action, channel, this.row?.depth)) {
      this.showButtons();
      this.showOutcome([`The ${action} is running…`, ""]);
      const [text, tone] = await runAction(action, channel);
      // The user may have gone elsewhere.
      const isHere = this.route?.channel === channel;
      this.showOutcome([isHere ? text : `${visibleName(channel)}: ${text}`, tone]);
      this.refresh();
    }
    this.isActing = false;
    this.showButtons();
  }

  private showFigures(row: ChannelRow | undefined): void {
    this.row = row;
    const shown = (read: (row: ChannelRow) => string): string => (row ? read(row) : "–");
    showFacts(byId("figures"), [
      ["Messages", shown(({ depth }) => figure(depth))],
      ["Delayed", shown(({ delayed }) => figure(delayed))],
      ["In flight", shown(({ inFlight }) => figure(inFlight))],
      ["Subscribers", shown(({ subscribers }) => figure(subscribers))],
      ["Oldest", shown(({ oldestAgeMs }) => (oldestAgeMs ? duration(oldestAgeMs) : "–"))],
      ["Size", shown(({ bytes }) => size(bytes))],
      ...(row ? limitFacts(row) : []),
    ]);
    this.showButtons();
  }

  private showButtons(): void {
    const redrive = byId("redrive");
    const canRedrive = this.row?.hasDeadLetters === true || this.messages.hasFailures;
    const isRunning = this.isActing && !byId<HTMLDialogElement>("confirmation").open;
    // Once shown it stays, since a button that is hidden drops the focus.
    if (canRedrive) redrive.hidden = false;
    setEnabled(redrive, canRedrive && !isRunning);
    setEnabled(byId("purge"), !isRunning);
  }

  private showFailedIn(names: string[]): void {
    this.failedIn = names;
    const links = names.flatMap((name, at) => [at > 0 ? ", " : "", channelLink(name)]);
    byId("failed-in").hidden = names.length === 0;
    byId("failed-in").replaceChildren(
      "Messages that failed here are kept in ",
      ...links,
      ", where they can be redriven.",
    );
  }

  private showNote(text: string): void {
    byId("channel-note").hidden = text === "" || !byId("outcome").hidden;
    setText(byId("channel-note"), visible(text));
  }

  private showOutcome([text, tone]: Outcome): void {
    const outcome = byId("outcome");
    outcome.hidden = text === "";
    outcome.className = `notice ${tone}`;
    setText(outcome, text);
  }
}

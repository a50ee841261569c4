import type { MessagePage } from "../answers.js";
import { byId, onPress, setEnabled, setText, showEmpty } from "./dom.js";
import { plural, timeOfDay, visible } from "./format.js";
import { messageItem } from "./message-item.js";
import { get, type RequestError } from "./requests.js";

const NONE: Partial<Record<string, string>> = {
  queued: "No queued messages",
  delayed: "No delayed messages",
  inFlight: "No messages in flight",
  failed: "No failed messages found",
};

export interface MessageSearch {
  channel: string;
  show: string;
  failedOn?: string;
}

/** A page of a channel's messages. It stays as it was read, so that it can be studied. */
export class MessageList {
  private search: MessageSearch | undefined;
  /** Where this page starts, after those of the pages before it. */
  private cursors = [0];
  private page: MessagePage | undefined;
  private loading = new AbortController();

  /** `onShow` is called after each page. */
  constructor(private readonly onShow: () => void) {
    const turn = (cursors: number[]): void => {
      if (!this.page) return;
      this.cursors = cursors;
      void this.load().then(() => byId("states").scrollIntoView({ block: "center" }));
    };
    onPress(byId("messages-previous"), () => turn(this.cursors.slice(0, -1)));
    onPress(byId("messages-next"), () => turn([...this.cursors, this.page?.cursor ?? 0]));
  }

  get hasFailures(): boolean {
    return !this.search?.failedOn && (this.page?.messages.some(({ failure }) => failure) ?? false);
  }

  get isEmpty(): boolean {
    return this.page?.messages.length === 0;
  }

  open(search: MessageSearch): void {
    if (JSON.stringify(search) !== JSON.stringify(this.search)) this.showNone("Loading…");
    this.search = search;
    this.cursors = [0];
    void this.load();
  }

  close(): void {
    this.loading.abort();
    this.search = this.page = undefined;
  }

  private async load(): Promise<void> {
    this.loading.abort();
    const { signal } = (this.loading = new AbortController());
    this.page = undefined;
    try {
      const parameters = { ...this.search, cursor: this.cursors.at(-1) };
      const page = await get<MessagePage>("messages", parameters, signal);
      if (!signal.aborted) this.show(page);
    } catch (error) {
      if (signal.aborted) return;
      this.showNone("The messages cannot be shown", (error as RequestError).message);
    }
  }

  private show(page: MessagePage): void {
    const { messages, searched, cursor } = (this.page = page);
    const [hasPrevious, hasNext] = [this.cursors.length > 1, cursor !== undefined];
    if (messages.length > 0) {
      byId("messages").replaceChildren(...messages.map(messageItem));
      showEmpty(byId("messages-empty"));
    } else if (hasNext) {
      this.showNone(
        `None among these ${plural(searched, "message")}`,
        "Press Next to look further.",
      );
    } else {
      this.showNone(hasPrevious ? "No more messages" : (NONE[this.search!.show] ?? "No messages"));
    }
    setText(byId("read-at"), `As of ${timeOfDay(Date.now())}`);
    setText(byId("messages-summary"), `Page ${this.cursors.length}, oldest first`);
    byId("messages-footer").hidden = !hasPrevious && !hasNext;
    setEnabled(byId("messages-previous"), hasPrevious);
    setEnabled(byId("messages-next"), hasNext);
    this.onShow();
  }

  private showNone(title: string, text = ""): void {
    byId("messages").replaceChildren();
    byId("messages-footer").hidden = true;
    setText(byId("read-at"), "");
    showEmpty(byId("messages-empty"), title, visible(text));
  }
}

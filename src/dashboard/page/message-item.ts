import type { BodyPreview, MessageRow } from "../answers.js";
import { channelLink } from "./channel-link.js";
import { element } from "./dom.js";
import { dateAndTime, duration, plural, size, visible, visibleName } from "./format.js";

const STATES = {
  queued: ["Queued", ""],
  delayed: ["Delayed", "warn"],
  inFlight: ["In flight", "good"],
} as const;

const REASONS: Partial<Record<string, string>> = {
  attempts: "Failed",
  final: "Refused for good",
  expired: "Expired",
  unreadable: "Unreadable",
};

const FORMS: Record<BodyPreview["form"], string> = {
  value: "",
  text: ", raw text",
  bytes: ", raw, shown in hex",
  undecodable: ", cannot be decoded, shown in hex",
  tooLarge: ", too large to decode, shown as text",
};

function factsOf({
  deliveries,
  key,
  lane,
  priority,
  heldBackBy,
  sentAt,
  dueAt,
  failure,
  body,
}: MessageRow): (Node | string)[][] {
  const facts: (Node | string)[][] = [];
  if (key !== undefined) facts.push(["Key ", element("span", "key", visibleName(key))]);
  if (lane !== undefined) facts.push(["Lane ", element("span", "key", visibleName(lane))]);
  if (priority !== undefined) facts.push([`Priority ${priority}`]);
  if (heldBackBy !== undefined) facts.push([`Held back by ${heldBackBy}`]);
  if (sentAt !== undefined) facts.push([`Sent ${dateAndTime(sentAt)}`]);
  if (failure) {
    const { reason, channel, at } = failure;
    const after = ` after ${plural(failure.deliveries, "attempt")}`;
    facts.push(
      [`${REASONS[reason] ?? reason} on `, channelLink(channel), after],
      [dateAndTime(at)],
    );
  }
  if (dueAt !== undefined)
    facts.push([`Due in ${duration(Math.max(0, dueAt - Date.now()))}`], [dateAndTime(dueAt)]);
  if (deliveries > 0) facts.push([`${plural(deliveries, "attempt")} so far`]);
  return [...facts, [size(body.bytes) + FORMS[body.form]]];
}

export function messageItem(message: MessageRow): HTMLElement {
  const { state, failure, error = failure?.error, body } = message;
  const [label, tone] = failure && state === "queued" ? ["Failed", "bad"] : STATES[state];
  const facts = factsOf(message).map((parts) => element("span", "", ...parts));
  const badge = element("span", `badge ${tone}`, label);
  const item = element("li", "", element("div", "about", badge, ...facts));
  if (error) item.append(element("p", "error", visible(error)));
  if (body.text) item.append(element("pre", "", visible(body.text)));
  if (body.isCut) item.append(element("p", "note", "Only the start of the body is shown."));
  return item;
}

// Purge and redrive: the question before each, and the words for its outcome.
import type { ActionResult } from "../answers.js";
import { byId, onPress, setText } from "./dom.js";
import { plural, visible, visibleName } from "./format.js";
import { post, type RequestError } from "./requests.js";

export type Outcome = [text: string, tone: string];

const ACTIONS = {
  purge: {
    label: "Purge",
    style: "danger",
    question: "Purge this channel?",
    consequence: "All of its messages are removed for good, the delayed ones too.",
    outcome: ({ count }: ActionResult): Outcome => [`Purged ${plural(count, "message")}.`, "good"],
  },
  redrive: {
    label: "Redrive",
    style: "primary",
    question: "Redrive this channel?",
    consequence: "Each failed message goes back to the channel where it failed, and starts afresh.",
    outcome({ count, left }: ActionResult): Outcome {
      const moved = `Moved ${plural(count, "message")} back.`;
      if (!left) return [moved, "good"];
      const cause = "a target has no room, or there is no channel to go back to";
      return [`${moved} Left ${plural(left, "message")} here: ${cause}.`, "warn"];
    },
  },
};

export type Action = keyof typeof ACTIONS;

const dialog = byId<HTMLDialogElement>("confirmation");
onPress(byId("cancel"), () => dialog.close());
onPress(byId("confirm"), ({ detail: clicks }) => {
  // The second half of a double click may land here, as the dialog opens under the pointer.
  if (clicks < 2) dialog.close("confirmed");
});
addEventListener("hashchange", () => dialog.close());

/** `depth` is undefined if it is not known. */
export function confirmAction(action: Action, channel: string, depth?: number): Promise<boolean> {
  const { label, style, question, consequence } = ACTIONS[action];
  const held = depth === undefined ? "" : `It holds ${plural(depth, "message")} now. `;
  setText(byId("question"), question);
  setText(byId("subject"), visibleName(channel));
  setText(byId("consequence"), held + consequence);
  setText(byId("confirm"), label);
  byId("confirm").className = style;
  dialog.returnValue = "";
  dialog.showModal();
  return new Promise((resolve) => {
    const answer = (): void => resolve(dialog.returnValue === "confirmed");
    dialog.addEventListener("close", answer, { once: true });
  });
}

export async function runAction(action: Action, channel: string): Promise<Outcome> {
  try {
    return ACTIONS[action].outcome(await post(action, { channel }));
  } catch (error) {
    const { status, code, message } = error as RequestError;
    if (status !== 0 && code !== "OUTCOME_UNKNOWN")
      return [`The ${action} failed. ${visible(message)}`, "bad"];
    const advice = "It may have run, or may still run. Look at the channel before you try again.";
    return [`The ${action} got no answer. ${advice}`, "warn"];
  }
}

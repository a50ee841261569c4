// All text reaches the page through these, as text nodes.

export function byId<Kind extends HTMLElement = HTMLElement>(id: string): Kind {
  return document.getElementById(id) as Kind;
}

export function element<Tag extends keyof HTMLElementTagNameMap>(
  tag: Tag,
  className: string,
  ...children: (Node | string)[]
): HTMLElementTagNameMap[Tag] {
  const made = document.createElement(tag);
  if (className) made.className = className;
  made.append(...children);
  return made;
}

/** Leaves equal text alone, so that a selection stays and a screen reader is not told again. */
export function setText(node: Node, text: string): void {
  if (node.textContent !== text) node.textContent = text;
}

/** Unlike `disabled`, it lets the button keep the focus. */
export function setEnabled(button: HTMLElement, isEnabled: boolean): void {
  button.ariaDisabled = String(!isEnabled);
}

export function onPress(button: HTMLElement, press: (event: MouseEvent) => void): void {
  button.addEventListener("click", (event) => {
    if (button.ariaDisabled !== "true") press(event);
  });
}

export type Fact = [label: string, value: string, tone?: "good" | "warn" | "bad"];

/** Fills a description list, and changes only what differs. */
export function showFacts(list: HTMLElement, facts: readonly Fact[]): void {
  while (list.children.length > facts.length) list.lastElementChild!.remove();
  facts.forEach(([label, value, tone = ""], index) => {
    const item =
      list.children[index] ??
      list.appendChild(element("div", "", element("dt", ""), element("dd", "")));
    setText(item.firstChild!, label);
    setText(item.lastChild!, value);
    item.className = tone;
  });
}

/** Gives each link of a row of tabs its address, and marks the current one. */
export function showTabs(
  tabs: HTMLElement,
  current: string,
  linkTo: (tab: string) => string,
): void {
  for (const link of tabs.querySelectorAll("a")) {
    link.href = linkTo(link.dataset.value!);
    link.ariaCurrent = link.dataset.value === current ? "true" : null;
  }
}

/** What stands in place of a list. Without a title it is hidden. */
export function showEmpty(box: HTMLElement, title = "", ...details: (Node | string)[]): void {
  const parts = [element("strong", "", title), element("p", "", ...details)];
  box.hidden = title === "";
  if (box.textContent !== parts.map((part) => part.textContent).join(""))
    box.replaceChildren(...parts);
}

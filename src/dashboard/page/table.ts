import { element, setText } from "./dom.js";

/** For this long after the pointer has moved, it may be on its way to a link. */
const AIMING_MS = 1500;

export interface Column<Row> {
  key: keyof Row & string;
  label: string;
  format(value: number): string;
  /** Left out of a narrow window. */
  isMinor?: boolean;
}

export interface Layout<Row> {
  nameLabel: string;
  nameOf(row: Row): HTMLElement;
  badgeOf?(row: Row): [text: string, tone: string];
  columns: readonly Column<Row>[];
}

/** A table of names and figures, whose rows are changed in place. */
export class Table<Row extends { name: string }> {
  private readonly body = element("tbody", "");
  private readonly headings = new Map<string, HTMLElement>();
  private rows = new Map<string, HTMLTableRowElement>();
  private pointedAt = -Infinity;

  constructor(
    private readonly layout: Layout<Row>,
    onSort: (key: string) => void,
  ) {
    const add = (key: string, label: string, className: string): void => {
      const button = element("button", "", label);
      button.addEventListener("click", () => onSort(key));
      this.headings.set(key, Object.assign(element("th", className, button), { scope: "col" }));
    };
    this.body.addEventListener("pointermove", () => (this.pointedAt = performance.now()));
    add("name", layout.nameLabel, "");
    for (const column of layout.columns) add(column.key, column.label, classOf(column));
  }

  /** Puts it in the page, without rows. */
  attach(table: HTMLElement): void {
    this.rows.clear();
    this.body.replaceChildren();
    const head = element("thead", "", element("tr", "", ...this.headings.values()));
    table.replaceChildren(head, this.body);
  }

  /** Whether the keyboard or a selection is in its rows, which then must not move. */
  isInUse(): boolean {
    const selection = getSelection();
    const isSelected = selection?.isCollapsed === false && selection.containsNode(this.body, true);
    return isSelected || this.body.querySelector(":focus-visible") !== null;
  }

  isAimedAt(): boolean {
    return performance.now() - this.pointedAt < AIMING_MS;
  }

  show(rows: readonly Row[], sort: string): void {
    for (const [key, heading] of this.headings) {
      const direction = key === "name" ? "ascending" : "descending";
      heading.ariaSort = key === sort ? direction : null;
    }
    const focused = document.activeElement;
    const next = new Map(rows.map((row) => [row.name, this.rows.get(row.name) ?? this.make(row)]));
    for (const [name, line] of this.rows) if (!next.has(name)) line.remove();
    this.rows = next;
    [...next.values()].forEach((line, index) => {
      const there = this.body.children[index] ?? null;
      if (there !== line) this.body.insertBefore(line, there);
    });
    if (focused instanceof HTMLElement && this.body.contains(focused))
      focused.focus({ preventScroll: true });
    this.showFigures(rows, sort);
  }

  /** Moves no row, and dims those that are no longer among `rows`. */
  showFigures(rows: readonly Row[], sort: string): void {
    const byName = new Map(rows.map((row) => [row.name, row]));
    for (const [name, line] of this.rows) {
      const row = byName.get(name);
      line.classList.toggle("stale", !row);
      if (!row) continue;
      const [text = "", tone = ""] = this.layout.badgeOf?.(row) ?? [];
      const badge = line.cells[0]!.lastElementChild!;
      setText(badge, text);
      badge.className = text && `badge ${tone}`;
      this.layout.columns.forEach((column, index) => {
        const cell = line.cells[index + 1]!;
        const value = Number(row[column.key]);
        setText(cell, column.format(value));
        cell.classList.toggle("zero", value === 0);
        cell.classList.toggle("sorted", column.key === sort);
      });
    }
  }

  focusOn(name: string): void {
    this.rows.get(name)?.querySelector("a")?.focus({ preventScroll: true });
  }

  private make(row: Row): HTMLTableRowElement {
    const name = element("td", "", this.layout.nameOf(row), element("span", ""));
    const figures = this.layout.columns.map((column) => element("td", classOf(column)));
    return element("tr", "", name, ...figures);
  }
}

const classOf = ({ isMinor }: { isMinor?: boolean }): string =>
  isMinor ? "figure minor" : "figure";

"use strict";
// Tables that sort and page.

const byId = id => document.getElementById(id);
const sum = numbers => numbers.reduce((a, b) => a + b, 0);
const collator = new Intl.Collator(undefined, { numeric: true, sensitivity: "base" });

// Devices choose much of the text, so it only ever enters the page as text nodes.
function element(tag, className, ...children) {
  const node = Object.assign(document.createElement(tag), { className });
  node.append(...children);
  return node;
}

function button(text, onclick, disabled = false) {
  return Object.assign(element("button", "", text), { type: "button", onclick, disabled });
}

// Fills `node` with what `make` gives, unless `key` says that it holds that already. This keeps the reader's selection.
function refill(node, key, make) {
  const text = JSON.stringify(key);
  if (node.key !== text) node.replaceChildren(...make());
  node.key = text;
}

function duration(seconds) {
  const [size, unit] = [[86400, "d"], [3600, "h"], [60, "min"]].find(([size]) => seconds >= 2 * size) ?? [1, "s"];
  return `${Math.floor(seconds / size)} ${unit}`;
}

// The items of which `fields` gives texts that hold every word of `query`.
function search(query, items, fields) {
  const words = query.toLowerCase().split(/\s+/).filter(word => word);
  if (!words.length) return items;
  return items.filter(item => {
    const text = fields(item).join(" ").toLowerCase();
    return words.every(word => text.includes(word));
  });
}

// A column is { heading, width, cell, order, style }. `cell` gives an item's cell, and `order` what to sort it by.
// A cell is a text, or { text, note, style, span, action }, or a list of { text, note, style } as `parts`.
const column = (heading, width, cell, order) => ({ heading, width, cell, order: order ?? (item => cell(item).text ?? cell(item)) });
const counts = (heading, count) => ({ ...column(heading, 1.3, item => count(item).toLocaleString(), count), style: "number" });
const ago = (heading, seconds) => ({ ...column(heading, 1.3, item => `${duration(seconds(item))} ago`, seconds), style: "number" });

class Table {
  // `beneath` gives the rows of cells that go under an item's own.
  constructor(id, columns, { pageSize = 10, beneath = () => [] } = {}) {
    Object.assign(this, { node: byId(id), columns, pageSize, beneath, page: 0, sortedBy: null, isReversed: false });
    const width = sum(columns.map(column => column.width));
    this.node.createTHead().insertRow().append(...columns.map(column => {
      const heading = element("th", column.style ?? "", button(column.heading, () => this.sortBy(column)));
      heading.style.width = `${100 * column.width / width}%`;
      return heading;
    }));
    this.body = this.node.createTBody();
  }

  // Shows `items` in their own order, until the reader picks another.
  show(items, caption = "") {
    Object.assign(this, { items, caption });
    this.draw();
  }

  sortBy(column) {
    Object.assign(this, { isReversed: this.sortedBy === column && !this.isReversed, sortedBy: column, page: 0 });
    this.columns.forEach((other, at) => {
      this.node.tHead.rows[0].cells[at].ariaSort = other !== column ? null : this.isReversed ? "descending" : "ascending";
    });
    this.draw();
  }

  turnTo(page) {
    this.page = page;
    this.draw();
    if (this.node.getBoundingClientRect().top < 0) this.node.scrollIntoView();
  }

  sorted() {
    if (!this.sortedBy) return this.items;
    const keyed = this.items.map(item => [this.sortedBy.order(item), item]);
    const compare = (a, b) => typeof a === "number" ? a - b : collator.compare(a, b);
    // What has no value goes last, whichever way the rest is sorted.
    keyed.sort(([a], [b]) => (a === "") - (b === "") || compare(a, b) * (this.isReversed ? -1 : 1));
    return keyed.map(([, item]) => item);
  }

  draw() {
    const last = Math.max(0, Math.ceil(this.items.length / this.pageSize) - 1);
    this.page = Math.min(this.page, last);
    const first = this.page * this.pageSize, shown = this.sorted().slice(first, first + this.pageSize);
    let count = 0;
    for (const item of shown) {
      this.drawRow(count++, "", this.columns.map((column, at) => {
        const cell = column.cell(item);
        return { style: column.style, heading: at ? column.heading : null, ...(typeof cell === "string" ? { text: cell } : cell) };
      }));
      for (const cells of this.beneath(item)) this.drawRow(count++, "beneath", cells);
    }
    while (this.body.rows.length > count) this.body.deleteRow(-1);
    this.node.tHead.hidden = !count;

    const range = `${(first + 1).toLocaleString()}–${(first + shown.length).toLocaleString()} of ${this.items.length.toLocaleString()}. `;
    const turn = (text, page) => button(text, () => this.turnTo(page), page < 0 || page > last || page === this.page);
    const pager = () => [turn("First", 0), turn("Previous", this.page - 1), turn("Next", this.page + 1), turn("Last", last), range];
    refill(this.node.createCaption(), [range, last, this.caption], () => [...(last ? pager() : []), this.caption]);
  }

  drawRow(at, className, cells) {
    const row = Object.assign(this.body.rows[at] ?? this.body.insertRow(), { className });
    while (row.cells.length > cells.length) row.deleteCell(-1);
    cells.forEach((cell, at) => {
      const node = row.cells[at] ?? row.insertCell(), parts = cell.parts ?? [{ text: cell.text, note: cell.note }];
      const isBlank = !parts.some(part => part.text || part.note);
      Object.assign(node, { className: isBlank ? "blank" : cell.style ?? "", colSpan: cell.span ?? 1 });
      if (cell.heading) node.dataset.heading = cell.heading; else delete node.dataset.heading;
      const action = () => cell.action ? button(cell.action.text, cell.action.run) : "";
      const line = part => element("div", part.style ?? "", part.text, action(), part.note ? element("small", "", part.note) : "");
      refill(node, cell, () => [element("div", "", ...parts.map(line))]);
    });
  }
}

"use strict";
// All cases are sorted and filtered, but only one page of them is ever in the document.
const PAGE = 25;
const byId = (id) => document.getElementById(id);
const { columns, rows, chosen } = JSON.parse(byId("data").textContent);
const COMPARISONS = {
  "<=": (a, b) => a <= b,
  ">=": (a, b) => a >= b,
  "<": (a, b) => a < b,
  ">": (a, b) => a > b,
  "=": (a, b) => a === b,
};
let matching = [];
let page = 0;
let order = null;

function text(column, row) {
  const value = column.values[row];
  if (column.texts) return column.texts[value];
  if (value === null) return "";
  if (column.label || Math.abs(value) >= 1000) return String(column.label ? value : Math.round(value));
  if (/^(gap_percent|tc?\d+)$/.test(column.name)) return value.toFixed(1);
  return Number.isInteger(value) ? String(value) : value.toPrecision(3);
}

// A word is a comparison with a column, such as thq>0.5 or optimizer=thq, or else a part of a label or status.
function condition(word) {
  const [, name, sign, wanted] = word.match(/^([\w.]+)(<=|>=|<|>|=)(.+)$/) ?? [];
  const column = columns.find((each) => each.name.toLowerCase() === name);
  if (column?.texts) return (row) => COMPARISONS[sign](text(column, row).toLowerCase(), wanted);
  if (column) return (row) => column.values[row] !== null && COMPARISONS[sign](column.values[row], Number(wanted));
  const searched = columns.filter((each) => each.label || each.texts);
  return (row) => searched.some((each) => text(each, row).toLowerCase().includes(word));
}

// Missing numbers come last in either direction.
function comparison({ column, sign }) {
  if (column.texts) {
    const sorted = [...column.texts].sort(new Intl.Collator("en", { numeric: true }).compare);
    const places = new Map(sorted.map((each, place) => [each, place]));
    return (a, b) => sign * (places.get(text(column, a)) - places.get(text(column, b)));
  }
  const { values } = column;
  return (a, b) => (values[a] === null) - (values[b] === null) || sign * (values[a] - values[b]);
}

function select() {
  const words = byId("filter").value.toLowerCase().replace(/\s*([<>=]+)\s*/g, "$1").split(/\s+/);
  const conditions = words.filter(Boolean).map(condition);
  matching = [...rows.keys()].filter((row) => conditions.every((holds) => holds(row)));
  if (order) matching.sort(comparison(order));
  page = 0;
  draw();
}

function add(parent, tag, properties = {}) {
  return parent.appendChild(Object.assign(document.createElement(tag), properties));
}

function visible() {
  return columns.filter((column) => column.main || byId("all-columns").checked);
}

function drawHead() {
  byId("table").tHead.replaceChildren();
  const line = add(byId("table").tHead, "tr");
  add(line, "th");
  for (const column of visible()) {
    const cell = column.head = add(line, "th", { className: column.texts ? "" : "number", scope: "col" });
    add(cell, "button", { textContent: column.title, title: column.name }).onclick = () => {
      order = { column, sign: order?.column === column ? -order.sign : column.texts || column.label ? 1 : -1 };
      select();
    };
  }
}

function draw() {
  const body = byId("table").tBodies[0];
  const onPage = matching.slice(page * PAGE, (page + 1) * PAGE);
  body.replaceChildren();
  for (const row of onPage) {
    const line = add(body, "tr");
    const link = add(line, "td");
    if (chosen.includes(rows[row])) add(link, "a", { href: `#plan-${rows[row]}`, textContent: "Plan" });
    for (const column of visible()) {
      const content = text(column, row);
      const className = column.name === "status" ? content : column.texts ? "" : "number";
      add(line, "td", { textContent: content, className, title: column.texts ? content : column.values[row] ?? "" });
    }
  }
  for (const column of visible()) {
    column.head.ariaSort = order?.column !== column ? null : order.sign > 0 ? "ascending" : "descending";
  }
  const [first, last, all] = [page * PAGE + 1, page * PAGE + onPage.length, matching.length];
  const count = (number) => number.toLocaleString("en");
  byId("shown").textContent = all ? `${count(first)} to ${count(last)} of ${count(all)}` : "No case matches";
  byId("previous").disabled = page === 0;
  byId("next").disabled = last >= all;
}

byId("filter").oninput = select;
byId("all-columns").onchange = () => { drawHead(); draw(); };
byId("previous").onclick = () => { page -= 1; draw(); };
byId("next").onclick = () => { page += 1; draw(); };
drawHead();
select();

// The table of cells. Only one page of rows and pictures is ever in the document, however large the fleet.
// The address holds the search, the order, the page and the chosen cell, so that reloading and Back keep them.

const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const names = data.columns[0].text;
const headers = [...byId("cells").tHead.rows[0].cells];
const collator = new Intl.Collator("en", { numeric: true });
const fleet = byId("fleet") && fleetOf(data);
const onPhone = matchMedia("screen and (max-width: 40rem)");
const ownOrder = byId("order").textContent;
// `sort` is the number of a column, counted from 1 and negative if it falls; 0 is the report's own order.
const view = { find: "", sort: 0, rows: null, first: 0 };

function link(parent, text, wanted) {
  const made = element(parent, "a", text);
  made.href = `#${address(wanted)}`;
  made.onclick = (event) => {
    if (event.ctrlKey || event.metaKey || event.shiftKey) return;
    event.preventDefault();
    go(wanted, "pushState");
  };
  return made;
}

function addRow(row) {
  const tr = element(byId("cells").tBodies[0], "tr");
  tr.id = `row-${row}`;
  data.columns.forEach(({ text }, column) => {
    const td = element(tr, "td", text[row]);
    td.className = headers[column].className;
    if (text[row].length <= 28) return;
    td.classList.add("long");
    td.title = text[row];
  });
  if (!data.cells[row]) return;
  tr.cells[0].replaceChildren();
  link(tr.cells[0], names[row], { cell: names[row] });
  const figure = drawCell(byId("pictures"), names[row], data.cells[row], data);
  figure.id = `cell-${row}`;
  figure.firstChild.prepend(link(figure, "Back to the table", { row: names[row] }));
}

// The rows are taken in stretches of `count`, and the one that holds the present page is shown.
function show(count = data.pageRows) {
  const first = view.first - (view.first % count);
  const page = view.rows.slice(first, first + count);
  byId("cells").tBodies[0].replaceChildren();
  byId("pictures").replaceChildren();
  page.forEach(addRow);
  drawLegend(byId("legend"), byId("pictures"));
  byId("similar").hidden = !page.some((row) => data.cells[row]?.similar);
  const counts = [first + 1, first + page.length, view.rows.length];
  const [from, to, all] = counts.map((count) => count.toLocaleString("en"));
  const query = view.find && ` with “${view.find}”`;
  byId("shown").textContent = page.length ? `${from} to ${to} of ${all}${query}` : "No cell matches";
  byId("previous").disabled = first === 0;
  byId("next").disabled = first + page.length >= view.rows.length;
  byId("previous").hidden = byId("next").hidden = view.rows.length <= data.pageRows;
}

function showFleet(panelWidth) {
  if (!fleet?.courses.length) return;
  const describe = (row) => `${names[row]}: ${data.cells[row].verdict}`;
  const open = (row) => go({ cell: names[row] }, "pushState");
  drawFleet(byId("fleet"), fleet, view.rows, data.labels, { names, describe, open, panelWidth });
}

const spoken = (text) => text.toLowerCase().replaceAll("_", " ");

// Each word must stand somewhere in the row or its status. Numbers and dates are searched only for words, such as
// "never", or cell 12 would be lost among the twelves.
function matching(find) {
  const holders = find.split(/\s+/).map(spoken).map((word) => {
    const searched = [...data.columns.filter(({ ranks }) => !ranks || /[a-z]/.test(word)), { text: data.statuses }];
    return (row) => searched.some(({ text }) => spoken(text[row] ?? "").includes(word));
  });
  return [...names.keys()].filter((row) => holders.every((holds) => holds(row)));
}

// Rows without a value always come last, in the report's own order.
function sorted(rows, sort) {
  if (!sort) return rows;
  const { text, ranks } = data.columns[Math.abs(sort) - 1];
  const hasValue = (row) => (ranks ? ranks[row] !== null : text[row] !== "");
  const compare = ranks ? (a, b) => ranks[a] - ranks[b] : (a, b) => collator.compare(text[a], text[b]);
  const ordered = rows.filter(hasValue).sort((a, b) => Math.sign(sort) * compare(a, b));
  return [...ordered, ...rows.filter((row) => !hasValue(row))];
}

function orderInWords(sort) {
  if (!sort) return ownOrder;
  const column = Math.abs(sort) - 1;
  const ways = data.columns[column].ranks ? ["lowest first", "highest first"] : ["A to Z", "Z to A"];
  return `by “${headers[column].firstChild.textContent}”, ${ways[sort > 0 ? 0 : 1]}`;
}

// The present search and order, with the `changes`: any of find, sort, page, cell and row.
function address(changes) {
  const parts = Object.entries({ find: view.find, sort: view.sort, ...changes });
  return new URLSearchParams(parts.filter(([, value]) => value)).toString();
}

// A cell is asked for by name, so that a link to it still holds in the next day's report.
function restore(text) {
  const asked = new URLSearchParams(text);
  const find = asked.get("find") ?? "";
  const column = Math.trunc(asked.get("sort"));
  const sort = Math.abs(column) <= headers.length ? column : 0;
  const isNewSearch = !view.rows || find !== view.find;
  Object.assign(view, { find, sort, rows: sorted(matching(find), sort) });
  if (byId("filter").value.trim() !== find) byId("filter").value = find;
  for (const header of headers) header.removeAttribute("aria-sort");
  if (sort) headers[Math.abs(sort) - 1].setAttribute("aria-sort", sort > 0 ? "ascending" : "descending");
  byId("order").textContent = orderInWords(sort);

  const row = names.indexOf(asked.get("cell") ?? asked.get("row"));
  const place = view.rows.indexOf(row);
  const page = place < 0 ? Math.trunc(asked.get("page")) - 1 || 0 : Math.floor(place / data.pageRows);
  view.first = data.pageRows * Math.max(Math.min(page, Math.ceil(view.rows.length / data.pageRows) - 1), 0);
  show();
  if (isNewSearch) showFleet();
  if (place >= 0) reveal((asked.has("cell") && byId(`cell-${row}`)) || byId(`row-${row}`));
}

function reveal(target) {
  target.classList.add("chosen");
  target.scrollIntoView({ block: "center" });
  target.querySelector("summary")?.click();
  (target.querySelector("[role=slider]") ?? target.querySelector("a"))?.focus({ preventScroll: true });
}

function go(changes, recording = "replaceState") {
  const text = address(changes);
  try {
    history[recording](null, "", `${location.href.split("#")[0]}#${text}`);
  } catch {
    // A mail program's preview may forbid this. The page works without it.
  }
  restore(text);
}

function turn(pages) {
  go({ page: view.first / data.pageRows + 1 + pages });
}

// Rising, then falling, then back to the report's own order.
headers.forEach((header, index) => {
  const column = index + 1;
  header.firstChild.onclick = () => go({ sort: { [column]: -column, [-column]: 0 }[view.sort] ?? column });
});
byId("filter").oninput = () => go({ find: byId("filter").value.trim() });
byId("previous").onclick = () => turn(-1);
byId("next").onclick = () => turn(1);
// A link to a heading leaves the table as it is.
window.onpopstate = () => (location.hash.includes("=") || location.hash.length < 2) && restore(location.hash.slice(1));
window.onbeforeprint = () => {
  show(data.printedRows);
  showFleet(WIDTH);
};
window.onafterprint = () => {
  show();
  showFleet();
};
onPhone.onchange = () => showFleet();
document.querySelector(".controls").hidden = false;
restore(location.hash.slice(1));
// Other tables name cells too, and some of those stand below this script. A search must not hide the cell.
document.addEventListener("DOMContentLoaded", () => {
  const known = new Set(names);
  for (const td of document.querySelectorAll("td.cell")) {
    const name = td.textContent;
    if (known.has(name)) td.replaceChildren(link(td, name, { find: "", cell: name }));
  }
});

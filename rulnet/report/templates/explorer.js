// The table of cells. Only one page of rows and pictures is ever in the document, however large the fleet.

const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const names = data.columns[0].text;
const headers = [...byId("cells").tHead.rows[0].cells];
const collator = new Intl.Collator("en", { numeric: true });
const view = { order: [...names.keys()], rows: [], first: 0 };

function show(first, count = data.pageRows) {
  view.first = first;
  const page = view.rows.slice(first, first + count);
  const [body, pictures] = [byId("cells").tBodies[0], byId("pictures")];
  body.replaceChildren();
  pictures.replaceChildren();
  for (const row of page) {
    const tr = element(body, "tr");
    data.columns.forEach(({ text }, column) => {
      const td = element(tr, "td", text[row]);
      td.className = headers[column].className;
      if (text[row].length > 28) td.classList.add("long");
    });
    if (!data.cells[row]) continue;
    drawCell(pictures, names[row], data.cells[row], data).id = `cell-${row}`;
    tr.cells[0].replaceChildren();
    element(tr.cells[0], "a", names[row]).href = `#cell-${row}`;
  }
  drawLegend(byId("legend"), pictures);
  const [from, to, all] = [first + 1, first + page.length, view.rows.length].map((count) => count.toLocaleString("en"));
  const query = byId("filter").value.trim();
  byId("shown").textContent = page.length ? `${from} to ${to} of ${all}${query && ` with “${query}”`}` : "No cell matches";
  byId("previous").disabled = first === 0;
  byId("next").disabled = first + page.length >= view.rows.length;
  byId("previous").hidden = byId("next").hidden = view.rows.length <= data.pageRows;
}

function filter() {
  const query = byId("filter").value.trim().toLowerCase();
  // A column of numbers is searched only for words, such as "failed", or cell 12 would be lost among the twelves.
  const searched = data.columns.filter(({ ranks }) => !ranks || /[a-z]/.test(query));
  view.rows = view.order.filter((row) => searched.some(({ text }) => text[row].toLowerCase().includes(query)));
  show(0);
}

// Rising, then falling, then back to the report's own order. Blanks always come last.
function sort(column) {
  const direction = { null: "ascending", ascending: "descending" }[headers[column].getAttribute("aria-sort")];
  for (const header of headers) header.removeAttribute("aria-sort");
  view.order = [...names.keys()];
  if (direction) {
    headers[column].setAttribute("aria-sort", direction);
    const { text, ranks } = data.columns[column];
    const sign = direction === "ascending" ? 1 : -1;
    const compare = ranks ? (a, b) => ranks[a] - ranks[b] : (a, b) => collator.compare(text[a], text[b]);
    view.order.sort((a, b) => !text[a] - !text[b] || sign * compare(a, b));
  }
  filter();
}

headers.forEach((header, column) => (header.firstChild.onclick = () => sort(column)));
byId("filter").oninput = filter;
byId("previous").onclick = () => show(view.first - data.pageRows);
byId("next").onclick = () => show(view.first + data.pageRows);
window.onbeforeprint = () => show(view.first, data.printedRows);
window.onafterprint = () => show(view.first);
document.querySelector(".controls").hidden = false;
filter();

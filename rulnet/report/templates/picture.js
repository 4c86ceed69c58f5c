// One cell as SVG: its health above, and its chance of having failed below. Names only ever become text nodes.

const FRAME = { width: 380, height: 290, left: 58, right: 370, top: 12, middle: 184, strip: 200, bottom: 252 };
const MARKS = {
  readings: { label: "readings", shape: "h0" },
  later: { label: "readings since the forecast", shape: "h0" },
  median: { label: "median forecast", shape: "m-9 0h18" },
  band: { label: "90% band", shape: "m-9 -5h18v10h-18z" },
  threshold: { label: "threshold", shape: "m-9 0h18" },
  life: { label: "end of life", shape: "m0 -4l4 4l-4 4l-4 -4z" },
  outliers: { label: "outlier, not used", shape: "m-3 0a3 3 0 1 0 6 0a3 3 0 1 0 -6 0" },
  dropped: { label: "dropped row", shape: "m-3 -3l6 6m0 -6l-6 6" },
  rests: { label: "rest", shape: "m0 -4v8" },
  planned: { label: "planned rest", shape: "m-4 -4h8l-4 7z" },
};

function element(parent, tag, text = "") {
  const made = parent.appendChild(document.createElement(tag));
  made.textContent = text;
  return made;
}

function shape(parent, tag, attributes, text = "") {
  const made = parent.appendChild(document.createElementNS("http://www.w3.org/2000/svg", tag));
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.textContent = text;
  return made;
}

// The inverse of `_encoded` in explorer.py.
function decoded(text, [low, high]) {
  const bytes = atob(text ?? "");
  return Array.from({ length: bytes.length / 2 }, (_, index) => {
    const step = bytes.charCodeAt(2 * index) + 256 * bytes.charCodeAt(2 * index + 1);
    return low + (high - low) * ((3 * step) / 65535 - 1);
  });
}

// Round values within the range, each with its text.
function ticks([low, high]) {
  const power = 10 ** Math.floor(Math.log10((high - low) / 6));
  const step = power * [1, 2, 5, 10].find((factor) => (high - low) / (factor * power) <= 6.001);
  const first = Math.ceil(low / step);
  const decimals = Math.max(-Math.floor(Math.log10(step) + 1e-9), 0);
  const text = (value) =>
    decimals > 5 || step >= 1e6 ? Number(value.toPrecision(10)).toExponential() : value.toFixed(decimals);
  const values = Array.from({ length: Math.floor(high / step) - first + 1 }, (_, index) => (first + index) * step);
  return values.map((value) => [value, text(value)]);
}

const scale = ([low, high], from, to) => (value) => from + ((to - from) * (value - low)) / (high - low);
const paired = (xs, ys) => xs.map((x, index) => [x, ys[index]]);
const place = ([x, y]) => `${x.toFixed(1)} ${y.toFixed(1)}`;
const line = (points) => `M${points.map(place).join("L")}`;

function mark(svg, kind, points, extra = "") {
  if (!points.length) return;
  shape(svg, "path", { class: kind + extra, d: points.map((point) => `M${place(point)}${MARKS[kind].shape}`).join("") });
}

function drawAxes(svg, cell, labels, x, y, floor) {
  const { left, right, top, bottom } = FRAME;
  for (const [value, text] of ticks(cell.x)) {
    shape(svg, "path", { class: "grid", d: `M${x(value)} ${top}V${bottom}` });
    shape(svg, "text", { x: x(value), y: bottom + 16, "text-anchor": "middle" }, text);
  }
  for (const [value, text] of ticks(cell.y)) {
    shape(svg, "path", { class: "grid", d: `M${left} ${y(value)}H${right}` });
    shape(svg, "text", { x: left - 5, y: y(value) + 4, "text-anchor": "end" }, text);
  }
  shape(svg, "text", { x: (left + right) / 2, y: bottom + 32, "text-anchor": "middle" }, labels.age);
  sideLabel(svg, (top + floor) / 2, labels.health);
}

function sideLabel(svg, height, text) {
  shape(svg, "text", { transform: `translate(12 ${height}) rotate(-90)`, "text-anchor": "middle" }, text);
}

// A nested svg with the same coordinates, which cuts off what leaves the panel.
function panel(svg, top, bottom) {
  const [x, width, height] = [FRAME.left, FRAME.right - FRAME.left, bottom - top];
  return shape(svg, "svg", { x, y: top, width, height, viewBox: `${x} ${top} ${width} ${height}` });
}

function drawHealth(svg, cell, x, y, floor) {
  const xs = (text) => decoded(text, cell.x).map(x);
  const ys = (text) => decoded(text, cell.y).map(y);
  const inside = panel(svg, FRAME.top, floor);
  const readings = paired(xs(cell.readings[0]), ys(cell.readings[1]));
  const origin = x(cell.origin ?? Infinity) + 0.02; // the rounding of a packed cycle
  const size = readings.length < 60 ? " sparse" : "";
  mark(inside, "readings", readings.filter(([at]) => at <= origin), size);
  mark(inside, "later", readings.filter(([at]) => at > origin), size);
  if (cell.band) {
    const [lower, median, upper] = cell.band.slice(1).map((edge) => paired(xs(cell.band[0]), ys(edge)));
    shape(inside, "path", { class: "band", d: `${line([...lower, ...upper.reverse()])}z` });
    shape(inside, "path", { class: "median", d: line(median) });
  }
  shape(svg, "path", { class: "threshold", d: `M${FRAME.left} ${y(cell.threshold)}H${FRAME.right}` });
  if ("life" in cell) mark(svg, "life", [[x(cell.life), y(cell.threshold)]]);
  if (cell.outliers) {
    const heights = ys(cell.outliers[1]).map((height) => Math.min(Math.max(height, FRAME.top), floor));
    mark(svg, "outliers", paired(xs(cell.outliers[0]), heights));
  }
  for (const [kind, height] of [["rests", FRAME.top], ["planned", FRAME.top], ["dropped", floor]]) {
    mark(svg, kind, xs(cell[kind]).map((at) => [at, height]));
  }
}

function drawChance(svg, cell, levels, x) {
  const { left, right, strip, bottom } = FRAME;
  const y = scale([0, 1], bottom, strip);
  for (const level of [0, 0.5, 1]) {
    shape(svg, "path", { class: "grid", d: `M${left} ${y(level)}H${right}` });
    shape(svg, "text", { x: left - 5, y: y(level) + 4, "text-anchor": "end" }, level ? `${100 * level}%` : "0");
  }
  sideLabel(svg, y(0.5), "Chance failed");
  const known = cell.rul.map((life, index) => [Math.min(x(cell.origin + life), 1e5), y(levels[index])]);
  const curve = [[x(cell.origin), bottom], ...known];
  curve.push([Math.max(right, curve.at(-1)[0]), curve.at(-1)[1]]);
  const inside = panel(svg, strip - 4, bottom + 4);
  shape(inside, "path", { class: "band", d: `${line(curve)}V${bottom}z` });
  shape(inside, "path", { class: "median", d: line(curve) });
  const dots = known.filter((_, index) => [0.05, 0.5, 0.95].includes(levels[index]));
  shape(inside, "path", { class: "quantile", d: dots.map((point) => `M${place(point)}h0`).join("") });
  if ("life" in cell) shape(svg, "path", { class: "life", d: `M${x(cell.life)} ${strip}V${bottom}` });
}

function chanceText(cell, levels, cycle) {
  const ahead = cycle - cell.origin;
  const passed = cell.rul.filter((life) => life <= ahead).length;
  if (passed === levels.length) return "over 99%";
  if (passed === 0) return "under 1%";
  if (passed === cell.rul.length) return `${Math.floor(100 * levels[passed - 1])}% or more`;
  const between = scale(cell.rul.slice(passed - 1, passed + 1), levels[passed - 1], levels[passed]);
  return `about ${Math.min(Math.max(Math.round(100 * between(ahead)), 1), 99)}%`;
}

function followPointer(svg, readout, cell, { labels, levels }) {
  const pointer = shape(svg, "path", { class: "pointer" });
  const resting = readout.textContent;
  const clear = () => {
    pointer.removeAttribute("d");
    readout.textContent = resting;
  };
  svg.onpointermove = svg.onpointerdown = (event) => {
    const box = svg.getBoundingClientRect();
    const at = ((event.clientX - box.left) * FRAME.width) / box.width;
    const cycle = scale([FRAME.left, FRAME.right], ...cell.x)(at);
    if (cycle < cell.origin || at > FRAME.right) return clear();
    pointer.setAttribute("d", `M${at} ${FRAME.top}V${FRAME.bottom}`);
    const when = `${labels.age.toLowerCase()} ${cycle >= 100 ? Math.round(cycle) : Number(cycle.toPrecision(3))}`;
    readout.textContent = `Chance of having failed by ${when}: ${chanceText(cell, levels, cycle)}`;
  };
  svg.onpointerleave = (event) => event.pointerType === "mouse" && clear();
}

function drawCell(parent, name, cell, data) {
  const figure = element(parent, "figure");
  const caption = element(figure, "figcaption");
  element(caption, "b", name);
  caption.append(cell.verdict);
  const viewBox = `0 0 ${FRAME.width} ${FRAME.height}`;
  const svg = shape(figure, "svg", { viewBox, role: "img", "aria-label": `${name}: ${cell.verdict}` });
  const thinned = cell.thinnedFrom && `Drawn from the highs and lows of ${cell.thinnedFrom.toLocaleString("en")} readings.`;
  const readout = element(figure, "small", thinned ?? "");
  const floor = cell.band ? FRAME.middle : FRAME.bottom;
  const [x, y] = [scale(cell.x, FRAME.left, FRAME.right), scale(cell.y, floor, FRAME.top)];
  drawAxes(svg, cell, data.labels, x, y, floor);
  drawHealth(svg, cell, x, y, floor);
  if (cell.band) {
    drawChance(svg, cell, data.levels, x);
    followPointer(svg, readout, cell, data);
  }
  return figure;
}

function drawLegend(list, pictures) {
  list.replaceChildren();
  for (const [kind, { label }] of Object.entries(MARKS)) {
    if (!pictures.querySelector(`.${kind}`)) continue;
    const item = element(list, "li");
    mark(shape(item, "svg", { viewBox: "-11 -7 22 14", "aria-hidden": "true" }), kind, [[0, 0]]);
    item.append(label);
  }
}

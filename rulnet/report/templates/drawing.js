// What every picture is drawn with. Names only ever become text nodes.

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
  serving: { label: "in service", shape: "m-9 0h18" },
  failed: { label: "already failed", shape: "m-9 0h18" },
  expected: { label: "median forecast", shape: "m-9 0h18" },
  interval: { label: "90% interval of the end", shape: "m-9 0h18" },
  end: { label: "median end", shape: "h0" },
  ended: { label: "end of life", shape: "h0" },
  beyond: { label: "runs off the scale", shape: "m1 -2.5l4 2.5l-4 2.5" },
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
function ticks([low, high], most = 6) {
  const power = 10 ** Math.floor(Math.log10((high - low) / most));
  const step = power * [1, 2, 5, 10].find((factor) => (high - low) / (factor * power) <= most + 0.001);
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

// A box is { left, right, top, bottom }. Each of these draws the grid and the labels, and returns the scale.
function ageAxis(svg, box, range, title = "") {
  const x = scale(range, box.left, box.right);
  for (const [value, text] of ticks(range)) {
    shape(svg, "path", { class: "grid", d: `M${x(value)} ${box.top}V${box.bottom}` });
    shape(svg, "text", { x: x(value), y: box.bottom + 15, "text-anchor": "middle" }, text);
  }
  if (title) shape(svg, "text", { x: (box.left + box.right) / 2, y: box.bottom + 30, "text-anchor": "middle" }, title);
  return x;
}

function valueAxis(svg, box, range, title, marked = ticks(range)) {
  const y = scale(range, box.bottom, box.top);
  for (const [value, text] of marked) {
    shape(svg, "path", { class: "grid", d: `M${box.left} ${y(value)}H${box.right}` });
    shape(svg, "text", { x: box.left - 5, y: y(value) + 4, "text-anchor": "end" }, text);
  }
  const transform = `translate(12 ${(box.top + box.bottom) / 2}) rotate(-90)`;
  shape(svg, "text", { transform, "text-anchor": "middle" }, title);
  return y;
}

// A nested svg with the same coordinates, which cuts off what leaves the box by more than the margin.
function clipped(svg, { left, right, top, bottom }, margin = 0) {
  const [x, y] = [left - margin, top - margin];
  const [width, height] = [right + margin - x, bottom + margin - y];
  return shape(svg, "svg", { x, y, width, height, viewBox: `${x} ${y} ${width} ${height}` });
}

// Where a pointer is, in the picture's own coordinates.
function pointed(svg, event) {
  const { x, y } = new DOMPoint(event.clientX, event.clientY).matrixTransform(svg.getScreenCTM().inverse());
  return [x, y];
}

// The index of the least of these values.
const least = (values) => values.reduce((best, value, index) => (value < values[best] ? index : best), 0);
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

function drawLegend(list, pictures) {
  list.replaceChildren();
  for (const [kind, { label }] of Object.entries(MARKS)) {
    if (!pictures.querySelector(`.${kind}`)) continue;
    const item = element(list, "li");
    mark(shape(item, "svg", { viewBox: "-11 -7 22 14", "aria-hidden": "true" }), kind, [[0, 0]]);
    item.append(label);
  }
}

// One cell as SVG: its whole record above, and below it the span of its forecast, enlarged.

const WIDTH = 380;
const HEIGHT = 310;
const RECORD = { left: 58, right: 364, top: 12, bottom: 274 };
const HEALTH = { ...RECORD, bottom: 176 }; // what is left to the record above a forecast
const CHANCE = { ...RECORD, top: 214 };

function drawHealth(svg, box, cell, x, y) {
  const xs = (text) => decoded(text, cell.x).map(x);
  const ys = (text) => decoded(text, cell.y).map(y);
  const inside = clipped(svg, box);
  const readings = paired(xs(cell.readings[0]), ys(cell.readings[1]));
  const origin = x(cell.origin ?? Infinity) + 0.02; // the rounding of a packed cycle
  const size = readings.length < 60 ? " sparse" : "";
  mark(inside, "readings", readings.filter(([at]) => at <= origin), size);
  mark(inside, "later", readings.filter(([at]) => at > origin), size);
  if (cell.band && "threshold" in cell) {
    const [lower, median, upper] = cell.band.slice(1).map((edge) => paired(xs(cell.band[0]), ys(edge)));
    shape(inside, "path", { class: "band", d: `${line([...lower, ...upper.reverse()])}z` });
    shape(inside, "path", { class: "median", d: line(median) });
  }
  if ("threshold" in cell) shape(svg, "path", { class: "threshold", d: `M${box.left} ${y(cell.threshold)}H${box.right}` });
  if ("life" in cell) mark(svg, "life", [[x(cell.life), y(cell.threshold ?? cell.y[0])]]);
  if (cell.outliers) {
    const heights = ys(cell.outliers[1]).map((height) => clamp(height, box.top, box.bottom));
    mark(svg, "outliers", paired(xs(cell.outliers[0]), heights));
  }
  for (const [kind, height] of [["rests", box.top], ["planned", box.top], ["dropped", box.bottom]]) {
    mark(svg, kind, xs(cell[kind]).map((at) => [at, height]));
  }
}

function writeRemarks(figure, cell, { meanings }) {
  for (const note of cell.notes ?? []) {
    element(figure, "small", note in meanings ? `${note}: ${meanings[note]}.` : note).className = "note";
  }
  if (cell.similar) element(figure, "small", `Similar cells: ${cell.similar}.`);
  if (cell.thinnedFrom) {
    element(figure, "small", `Drawn from the highs and lows of ${cell.thinnedFrom.toLocaleString("en")} readings.`);
  }
}

function drawCell(parent, name, cell, data) {
  const figure = element(parent, "figure");
  const caption = element(figure, "figcaption");
  element(caption, "b", name);
  caption.append(cell.verdict);
  const viewBox = `0 0 ${WIDTH} ${HEIGHT}`;
  const svg = shape(figure, "svg", { viewBox, role: "img", "aria-label": `${name}: ${cell.verdict}` });
  const box = cell.band ? HEALTH : RECORD;
  const upper = shape(svg, "g", { class: "record" });
  const x = ageAxis(upper, box, cell.x, cell.band ? "" : data.labels.age);
  drawHealth(upper, box, cell, x, valueAxis(upper, box, cell.y, data.labels.health));
  if (cell.band) drawForecast(figure, svg, cell, x, data);
  writeRemarks(figure, cell, data);
  if (cell.signals || cell.discharges) offerInputs(figure, cell, data.labels);
  return figure;
}

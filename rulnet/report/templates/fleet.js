// The whole fleet: every cell's fade in one panel, and its life with the expected end in the other.
// The cells of a kind share one path, so that ten thousand stay a few elements.

const FLEET_HEIGHT = 250; // the least; a small fleet's panels grow until each row has room for its name
const MARGINS = { left: 52, right: 14, top: 6, bottom: 34 };
// A named row's height, the gap beside a name, the share of the panel's width that names may take, and the most rows.
const NAMES = { height: 12, gap: 5, share: 0.4, most: 40 };
const FLEET_HINT = "Point at a line to name its cell, and click to go to it.";
const FADE_POINTS = { all: 100000, fewest: 8, most: 50 }; // of the whole picture, and of one cell
const MIXED_SIZES = 1.5; // cells whose thresholds differ by more are drawn as percentages of those
const WILD_SHARE = 0.25; // of the cells, which may run off the scale of health
const MOST_THRESHOLDS = 3; // with more, each cell's is shown only by the dot at its end
const MOST_MEDIANS = 2.5; // the axis ends by this many typical lives, so that one long life cannot squeeze the rest

const median = (values) => [...values].sort((a, b) => a - b)[Math.floor(values.length / 2)];
const lowest = (values) => values.reduce((a, b) => Math.min(a, b), Infinity);
const highest = (values) => values.reduce((a, b) => Math.max(a, b), -Infinity);

// At most so many points and the two ends: each is the median of a stretch of readings.
function smoothed(points, most) {
  const width = Math.ceil(points.length / most);
  const stretches = Array.from({ length: Math.ceil(points.length / width) }, (_, index) =>
    points.slice(index * width, (index + 1) * width),
  );
  const middles = stretches.map((own) => [0, 1].map((axis) => median(own.map((point) => point[axis]))));
  return width > 1 ? [points[0], ...middles, points.at(-1)] : middles;
}

// What the picture shows of one cell. A cell that is alive and has no forecast has no `end`.
function course(cell, row, levels, most) {
  const readings = paired(decoded(cell.readings[0], cell.x), decoded(cell.readings[1], cell.y));
  const hasFailed = "life" in cell;
  const lived = readings.filter(([age], index) => !hasFailed || age <= cell.life || index === 0);
  const found = { row, hasFailed, fade: smoothed(lived, most), ahead: [], threshold: cell.threshold, end: cell.life };
  if (hasFailed || !cell.band) return found;
  const endAt = (level) => cell.origin + (cell.rul[levels.indexOf(level)] ?? Infinity);
  const [low, end, high] = [0.05, 0.5, 0.95].map(endAt);
  if (!("threshold" in cell)) return { ...found, low, end, high };
  const ahead = paired(decoded(cell.band[0], cell.x), decoded(cell.band[2], cell.y)).filter(([age]) => age < end);
  if (Number.isFinite(end)) ahead.push([end, cell.threshold]);
  return { ...found, ahead: [found.fade.at(-1), ...ahead], low, end, high };
}

function inShares(own) {
  const shares = (points) => points.map(([age, health]) => [age, (100 * health) / own.threshold]);
  return { ...own, fade: shares(own.fade), ahead: shares(own.ahead), threshold: 100 };
}

// A few wild cells must not flatten the rest, so the range ends where it is three times that of the others.
function healthRange(courses) {
  const healths = courses.map(({ fade, threshold }) => [threshold || fade[0][1], ...fade.map(([, health]) => health)]);
  const [lows, highs] = [healths.map(lowest).sort((a, b) => a - b), healths.map(highest).sort((a, b) => b - a)];
  const [low, high] = [lows, highs].map((ends) => ends[Math.floor(WILD_SHARE * ends.length)]);
  return [Math.max(lows[0], 2 * low - high), Math.min(highs[0], 2 * high - low)];
}

function fleetOf({ cells, levels, labels }) {
  const most = clamp(Math.floor(FADE_POINTS.all / cells.length), FADE_POINTS.fewest, FADE_POINTS.most);
  let courses = cells.flatMap((cell, row) => (cell?.readings[0] ? [course(cell, row, levels, most)] : []));
  courses.sort((a, b) => Math.min(a.end ?? Infinity, 1e300) - Math.min(b.end ?? Infinity, 1e300));
  const thresholds = courses.map(({ threshold }) => threshold);
  const isMixed = lowest(thresholds) > 0 && highest(thresholds) > MIXED_SIZES * lowest(thresholds);
  if (isMixed) courses = courses.map(inShares);

  const ends = courses.map(({ end }) => end).filter(Number.isFinite);
  const reach = ends.length ? Math.min(1.15 * highest(ends), MOST_MEDIANS * median(ends)) : -Infinity;
  const start = lowest(courses.map(({ fade }) => fade[0][0]));
  const oldest = highest(courses.map(({ fade, hasFailed, end }) => (hasFailed ? end : fade.at(-1)[0])));
  const padded = ([low, high], share) => [low - share * (high - low || 1), high + share * (high - low || 1)];
  return {
    courses,
    ages: padded([start, Math.max(reach, oldest)], 0.02),
    healths: padded(healthRange(courses), 0.05),
    health: isMixed ? "% of its threshold" : labels.health,
  };
}

function joined(svg, kind, pieces) {
  if (pieces.length) shape(svg, "path", { class: kind, d: pieces.join("") });
}

// Each panel returns, for every cell, the points that stand for it.
function drawFades(svg, box, fleet, courses, labels) {
  const x = ageAxis(svg, box, fleet.ages, labels.age);
  const y = valueAxis(svg, box, fleet.healths, fleet.health);
  const placed = (points) => points.map(([age, health]) => [Math.min(x(age), 1e5), y(health)]);
  const inside = clipped(svg, box);
  const thresholds = new Set(courses.map(({ threshold }) => y(threshold).toFixed(1)));
  if (thresholds.size <= MOST_THRESHOLDS && !thresholds.has("NaN")) {
    joined(inside, "threshold", [...thresholds].map((at) => `M${box.left} ${at}H${box.right}`));
  }
  const failed = courses.filter(({ hasFailed }) => hasFailed);
  const serving = courses.filter(({ hasFailed }) => !hasFailed);
  const forecast = serving.filter(({ ahead }) => ahead.length);
  const ends = (own) => placed(own.map(({ end, threshold, fade }) => [end, threshold || fade.at(-1)[1]]));
  joined(inside, "failed", failed.map(({ fade }) => line(placed(fade))));
  joined(inside, "expected", forecast.map(({ ahead }) => line(placed(ahead))));
  joined(inside, "serving", serving.map(({ fade }) => `${line(placed(fade))}h0`));
  mark(inside, "ended", ends(failed));
  mark(inside, "end", ends(forecast));
  return courses.map(({ fade, ahead }) => placed([...fade, ...ahead]));
}

// A name that is too wide loses its middle, since the names of a fleet mostly differ at one end.
function shorten(text, room) {
  const letters = [...text.textContent];
  for (let kept = Math.min(letters.length >> 1, 40); kept > 0 && text.getComputedTextLength() > room; kept--) {
    text.textContent = [...letters.slice(0, kept), "…", ...letters.slice(-kept)].join("");
  }
}

// Writes each row's name at its left, and returns the part of the box that is left for the rows.
function nameRows(svg, box, rows, names) {
  const texts = rows.map(({ row, y }) =>
    shape(svg, "text", { class: "name", y: y + 4, "text-anchor": "end" }, names[row]),
  );
  for (const text of texts) shorten(text, NAMES.share * box.right);
  const left = Math.max(box.left, highest(texts.map((text) => text.getComputedTextLength())) + 2 * NAMES.gap);
  for (const text of texts) text.setAttribute("x", left - NAMES.gap);
  return { ...box, left };
}

function drawLives(svg, whole, fleet, courses, labels, names) {
  const pitch = (whole.bottom - whole.top) / Math.max(courses.length, 1);
  const rows = courses.map((own, index) => ({ ...own, y: whole.top + (index + 0.5) * pitch }));
  const isNamed = pitch >= NAMES.height;
  const box = isNamed ? nameRows(svg, whole, rows, names) : whole;
  const scaled = ageAxis(svg, box, fleet.ages, labels.age);
  const x = (age) => clamp(scaled(age), box.left, box.right);
  if (!isNamed) valueAxis(svg, box, [0, 1], "Cells, the earliest end first", []);
  svg.style.setProperty("--row", clamp(0.8 * pitch, 1, 8));
  svg.style.setProperty("--dot", clamp(pitch, 3, 7));
  const bar = (from, to, y) => line([[x(from), y], [x(to), y]]);
  const dots = (own, at = "end") => own.map((row) => [x(row[at]), row.y]);
  const failed = rows.filter(({ hasFailed }) => hasFailed);
  const serving = rows.filter(({ hasFailed }) => !hasFailed);
  const forecast = serving.filter(({ end }) => end !== undefined);
  joined(svg, "failed", failed.map(({ fade, end, y }) => bar(fade[0][0], end, y)));
  joined(svg, "interval", forecast.map(({ low, high, y }) => bar(low, high, y)));
  joined(svg, "serving", serving.map(({ fade, y }) => bar(fade[0][0], fade.at(-1)[0], y)));
  mark(svg, "ended", dots(failed));
  mark(svg, "end", dots(forecast.filter(({ end }) => end <= fleet.ages[1])));
  mark(svg, "beyond", dots(forecast.filter(({ high }) => high > fleet.ages[1]), "high"));
  return rows.map(({ fade, end, y }) => [[x(fade[0][0]), y], [x(end ?? fade.at(-1)[0]), y]]);
}

// Only the cells in `rows` are drawn, on the axes of all. `describe` and `open` take the row of the one pointed at.
// Without a `panelWidth`, the panels are drawn for the room that they have.
function drawFleet(figure, fleet, rows, labels, { names, describe, open, panelWidth }) {
  const [panels, readout] = [".panels", "small"].map((part) => figure.querySelector(part));
  const wanted = new Set(rows);
  const courses = fleet.courses.filter(({ row }) => wanted.has(row));
  figure.hidden = false;
  const isWhole = courses.length === fleet.courses.length;
  figure.querySelector("b").textContent = isWhole ? "The whole fleet." : "The cells that match the search.";
  figure.style.setProperty("--ink-share", clamp(5 / Math.sqrt(courses.length), 0.3, 1));
  panels.replaceChildren();
  const [fades, lives] = ["Every cell's fade", "When each cell is expected to end"].map((title) =>
    shape(panels, "svg", { role: "img", "aria-label": title }),
  );
  const width = panelWidth ?? Math.max(fades.getBoundingClientRect().width, 300);
  // The whole fleet sets the height, so that a search does not move the page.
  const namedRows = fleet.courses.length <= NAMES.most ? fleet.courses.length : 0;
  const height = Math.max(FLEET_HEIGHT, MARGINS.top + namedRows * NAMES.height + MARGINS.bottom);
  const box = { left: MARGINS.left, right: width - MARGINS.right, top: MARGINS.top, bottom: height - MARGINS.bottom };
  for (const svg of [fades, lives]) svg.setAttribute("viewBox", `0 0 ${width} ${height}`);
  const outlines = [
    drawFades(fades, box, fleet, courses, labels),
    drawLives(lives, box, fleet, courses, labels, names),
  ];
  drawLegend(figure.querySelector(".legend"), panels);

  const highlights = [fades, lives].map((svg) => shape(clipped(svg, box), "path", { class: "chosen" }));
  const highlight = (index) => {
    highlights.forEach((path, panel) => path.setAttribute("d", index < 0 ? "" : line(outlines[panel][index])));
    readout.textContent = index < 0 ? FLEET_HINT : describe(courses[index].row);
  };
  const distances = [
    ([across, down]) => outlines[0].map((own) => lowest(own.map(([x, y]) => Math.hypot(x - across, y - down)))),
    ([, down]) => outlines[1].map(([[, y]]) => Math.abs(y - down)),
  ];
  highlight(-1);
  if (!courses.length) return;
  [fades, lives].forEach((svg, panel) => {
    const nearest = (event) => least(distances[panel](pointed(svg, event)));
    svg.onpointermove = (event) => highlight(nearest(event));
    svg.onpointerleave = () => highlight(-1);
    svg.onclick = (event) => open(courses[nearest(event)].row);
  });
}

// A cell's lower panel: its chance of having failed. It is read only at ages for which the forecast's own law gave it.

const AGE_FORMAT = new Intl.NumberFormat("en", { maximumSignificantDigits: 8 });
const KEY_STEPS = {
  ArrowRight: 1, ArrowUp: 1, ArrowLeft: -1, ArrowDown: -1, PageUp: 10, PageDown: -10, End: Infinity, Home: -Infinity,
};

// The inverse of `_packed_chances` in explorer.py: { age, text, asked }, the earliest first. `asked`
// numbers those that the table names.
function readableAges(cell, percents) {
  const [first, step, bytes, asked] = cell.chances;
  const named = asked.map(([age, place], index) => ({ age, text: percents[place], asked: index }));
  const round = [...atob(bytes)].map((byte, index) => ({
    age: Number(((first + index) * step).toPrecision(12)),
    text: percents[byte.charCodeAt(0)],
  }));
  const apart = round.filter(({ age }) => named.every((own) => Math.abs(own.age - age) >= step / 2));
  return [...named, ...apart].sort((a, b) => a.age - b.age);
}

function drawChance(svg, cell, levels, x, y) {
  const known = cell.rul.map((life, index) => [Math.min(x(cell.origin + life), 1e5), y(levels[index])]);
  const curve = [[CHANCE.left, CHANCE.bottom], ...known];
  curve.push([Math.max(CHANCE.right, curve.at(-1)[0]), curve.at(-1)[1]]);
  const inside = clipped(svg, CHANCE, 3);
  shape(inside, "path", { class: "area", d: `${line(curve)}V${CHANCE.bottom}z` });
  shape(inside, "path", { class: "rising", d: line(curve) });
  const dots = known.filter((_, index) => [0.05, 0.5, 0.95].includes(levels[index]));
  shape(inside, "path", { class: "quantile", d: dots.map((point) => `M${place(point)}h0`).join("") });
  if ("life" in cell) shape(inside, "path", { class: "life", d: `M${x(cell.life)} ${CHANCE.top}V${CHANCE.bottom}` });
}

// The picture is a slider over `ages`. It rests at the first that was asked, and else reads nothing.
// One that was asked may lie outside the picture, and then has no pointer.
function makeReadable(svg, readout, ages, { wholeX, x, origin }, labels) {
  const pointer = shape(svg, "path", { class: "pointer" });
  const resting = ages.findIndex(({ asked }) => asked === 0);
  let current;
  const sentence = ({ age, text }) =>
    `Chance of having failed by ${labels.age.toLowerCase()} ${AGE_FORMAT.format(age)}: ${text ?? "unknown"}`;
  const read = (index) => {
    if (index === current) return;
    current = index;
    const shown = ages[Math.max(index, 0)];
    const rule = (at, { left, right, top, bottom }) => (left <= at && at <= right + 0.5 ? `M${at} ${top}V${bottom}` : "");
    pointer.setAttribute("d", index < 0 ? "" : rule(wholeX(shown.age), HEALTH) + rule(x(shown.age), CHANCE));
    readout.textContent = index < 0 ? "" : sentence(shown);
    svg.setAttribute("aria-valuenow", shown.age);
    svg.setAttribute("aria-valuetext", sentence(shown));
  };
  const slider = { role: "slider", tabindex: 0, "aria-valuemin": ages[0].age, "aria-valuemax": ages.at(-1).age };
  for (const [name, value] of Object.entries(slider)) svg.setAttribute(name, value);
  svg.onpointermove = svg.onpointerdown = (event) => {
    const [across, down] = pointed(svg, event);
    const isAbove = down <= HEALTH.bottom;
    if (isAbove && across < wholeX(origin) - 2) return read(resting);
    read(least(ages.map(({ age }) => Math.abs((isAbove ? wholeX : x)(age) - across))));
  };
  svg.onpointerleave = (event) => event.pointerType === "mouse" && read(resting);
  svg.onkeydown = (event) => {
    if (!(event.key in KEY_STEPS) || event.altKey || event.ctrlKey || event.metaKey) return;
    event.preventDefault();
    read(clamp(current + KEY_STEPS[event.key], 0, ages.length - 1));
  };
  read(resting);
}

// `wholeX` is the scale of the record above. A funnel shows which part of it this panel enlarges.
function drawForecast(figure, svg, cell, wholeX, { labels, levels, percents }) {
  const ages = readableAges(cell, percents);
  const [first, step, bytes] = cell.chances;
  const range = [cell.origin, Math.max((first + atob(bytes).length - 1) * step, cell.life ?? -Infinity)];
  const [from, to] = range.map((age) => Math.min(wholeX(age), HEALTH.right));
  const mouth = [[CHANCE.right, CHANCE.top], [CHANCE.left, CHANCE.top]];
  const funnel = [[from, HEALTH.bottom], [from, HEALTH.top], [to, HEALTH.top], [to, HEALTH.bottom], ...mouth];
  svg.prepend(shape(svg, "path", { class: "funnel", d: `${line(funnel)}z` }));
  const lower = shape(svg, "g", { class: "forecast" });
  const x = ageAxis(lower, CHANCE, range, labels.age);
  const y = valueAxis(lower, CHANCE, [0, 1], "Chance failed", [[0, "0"], [0.5, "50%"], [1, "100%"]]);
  drawChance(lower, cell, levels, x, y);
  const readout = element(figure, "small");
  readout.className = "readout";
  makeReadable(svg, readout, ages, { wholeX, x, origin: cell.origin }, labels);
}

// A cell's signals and voltage curves, which are drawn when the reader asks for them.

const SIGNAL = { left: 58, right: 364, top: 18, bottom: 78 };
const DISCHARGES = { ...SIGNAL, bottom: 168 };

function inputPicture(parent, box, title) {
  const viewBox = `0 0 ${WIDTH} ${box.bottom + 36}`;
  const svg = shape(parent, "svg", { viewBox, role: "img", "aria-label": title });
  shape(svg, "text", { x: box.left, y: box.top - 6 }, title);
  return svg;
}

function drawSignal(parent, [name, range, ages, values], cell, labels) {
  const svg = inputPicture(parent, SIGNAL, name);
  const x = ageAxis(svg, SIGNAL, cell.x, labels.age);
  const y = valueAxis(svg, SIGNAL, range, "", ticks(range, 4));
  const points = paired(decoded(ages, cell.x).map(x), decoded(values, range).map(y));
  mark(clipped(svg, SIGNAL), "readings", points, points.length < 60 ? " sparse" : "");
}

function drawDischarges(parent, { title, x: charges, y: voltages, curves }) {
  const svg = inputPicture(parent, DISCHARGES, title);
  const x = ageAxis(svg, DISCHARGES, charges, "Charge drawn (Ah)");
  const y = valueAxis(svg, DISCHARGES, voltages, "Voltage (V)");
  const inside = clipped(svg, DISCHARGES);
  curves.forEach(([charge, voltage], index) => {
    const d = line(paired(decoded(charge, charges).map(x), decoded(voltage, voltages).map(y)));
    shape(inside, "path", { class: "discharge", d, opacity: 0.2 + (0.8 * (index + 1)) / curves.length });
  });
}

function offerInputs(figure, cell, labels) {
  const details = element(figure, "details");
  const kinds = [cell.signals && "signals", cell.discharges && "voltage curves"].filter(Boolean);
  element(details, "summary", `Its ${kinds.join(" and ")}`).onclick = () => {
    if (details.querySelector("svg")) return;
    for (const signal of cell.signals ?? []) drawSignal(details, signal, cell, labels);
    if (cell.discharges) drawDischarges(details, cell.discharges);
  };
}

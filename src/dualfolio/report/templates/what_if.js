const table = JSON.parse(document.getElementById("policy").textContent);
const form = document.getElementById("what-if");
const fields = table.axes.map((axis) => form.elements[axis.key]);
const amount = (x) => x.toLocaleString("en", Math.abs(x) < 1000 ? { maximumSignificantDigits: 4 } : { maximumFractionDigits: 0 });
const percent = (x) => `${(Math.round(1000 * x) / 10 + 0).toFixed(1)}%`;

// A number as typed, with commas or spaces between thousands. Anything else, such as a decimal comma, is NaN.
function read(text) {
  const isNumber = /^-?(\d+|[1-9]\d{0,2}([, ]\d{3})+)?(\.\d+)?(e[-+]?\d+)?$/i.test(text);
  return isNumber ? Number(text.replace(/[, ]/g, "")) : NaN;
}

// The points on either side of what was set on one axis, each with its share.
function neighbours(axis, field, date) {
  if (axis.options) return [[field.selectedIndex, 1]];
  const { points, label } = axis, text = field.value.trim(), x = text ? read(text) : axis.typical[date];
  if (Number.isNaN(x)) throw `${label}: type a number, such as 25,000 or 0.5.`;
  if (x < points[0] || x > points.at(-1)) throw `${label}: this page covers ${amount(points[0])} to ${amount(points.at(-1))}.`;
  const above = Math.max(points.findIndex((point) => point >= x), 1);
  const share = (x - points[above - 1]) / (points[above] - points[above - 1]);
  return [[above - 1, 1 - share], [above, share]].filter((pair) => pair[1] > 0);
}

function interpolate(date) {
  let corners = [[0, 1]];
  table.axes.forEach((axis, i) => {
    const near = neighbours(axis, fields[i], date);
    corners = corners.flatMap(([row, share]) => near.map(([point, own]) => [row * axis.points.length + point, share * own]));
  });
  if (corners.some(([row]) => !table.cells[row])) throw "That is too little, or nearly so, to be sure of meeting every need.";
  return (column) => corners.reduce((sum, [row, share]) => sum + share * table.cells[row][column], 0);
}

function update() {
  const date = fields[0].selectedIndex;
  table.axes.forEach((axis, i) => axis.typical && (fields[i].placeholder = amount(axis.typical[date])));
  let answer = null, problem = "";
  try { answer = interpolate(date); } catch (reason) { problem = reason; }
  document.getElementById("problem").textContent = problem;
  form.querySelectorAll("output").forEach((output, column) => {
    output.value = answer ? (column < table.amounts.length ? amount : percent)(answer(column)) : "–";
  });
}

for (const kind of ["input", "change"]) form.addEventListener(kind, update);
form.addEventListener("submit", (event) => event.preventDefault());
update();

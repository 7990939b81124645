// Draws a `Chart` of charts.py as SVG. A trajectory's plot adds `rings`, which mark points, and
// `max_gap`, beyond which neighbouring points are not joined.

const MARGIN = { left: 46, right: 14, top: 10, bottom: 36 };
const MIN_BINS = 6; // or a lone bar would fill its chart
const compact = new Intl.NumberFormat("en-US", { notation: "compact", maximumSignificantDigits: 4 });

function label(value, percent) {
  if (percent) return `${Number((100 * value).toFixed(1))}%`;
  if (value !== 0 && Math.abs(value) < 1e-3) return Number(value.toPrecision(3)).toExponential();
  return compact.format(value || 0);
}

function tickStep(span, wanted, whole) {
  const rough = Math.max(span / wanted, whole ? 1 : 0);
  const power = 10 ** Math.floor(Math.log10(rough));
  return power * [1, 2, 5, 10].find((factor) => factor * power >= rough * 0.999);
}

function multiples(step, [low, high]) {
  const first = Math.ceil(low / step - 1e-6);
  return Array.from({ length: Math.floor(high / step + 1e-6) - first + 1 }, (_, i) => (first + i) * step);
}

// A bin of whole numbers is centred on them.
function binEdges(chart, start) {
  const left = chart.whole_x ? start - 0.5 : start;
  return [left, left + chart.bin_width];
}

function xRange(chart, points) {
  const xs = points.flatMap(([x]) => (chart.bin_width ? binEdges(chart, x) : [x]));
  const [low, high] = [Math.min(...xs), Math.max(...xs)];
  if (chart.bin_width) return [low, Math.max(high, low + MIN_BINS * chart.bin_width)];
  const pad = (high - low) * 0.04 || 0.5;
  return [low - pad, high + pad];
}

function yAxis(chart, points) {
  if (chart.y_axis === "unit") return { step: 0.25, range: [0, 1] };
  const ys = points.flatMap((point) => point.slice(1));
  const low = Math.min(0, ...ys);
  const high = Math.max(0, ...ys) || (low ? 0 : 1);
  const step = tickStep(high - low, 5, false);
  return { step, range: [Math.floor(low / step) * step, Math.ceil(high / step - 1e-6) * step] };
}

function describe(chart, series, [x, y, low, high]) {
  const end = x + chart.bin_width - (chart.whole_x ? 1 : 0);
  const ends = chart.bin_width && end > x ? [x, Number(end.toFixed(6))] : [x];
  const where = ends.map((value) => label(value, chart.percent_x)).join(" to ");
  const [value, from, to] = [y, low, high].map((v) => v !== undefined && label(v, chart.percent_y));
  return svg("title", {}, `${series.name}, ${chart.x} ${where}: ${value}${from ? ` (${from} to ${to})` : ""}`);
}

function bars(chart, series, index, toX, toY) {
  return series.points.map((point) => {
    const [left, right] = binEdges(chart, point[0]).map(toX);
    const width = (0.88 * (right - left)) / chart.series.length;
    const x = left + 0.06 * (right - left) + index * width;
    const box = { x, width, y: toY(point[1]), height: toY(0) - toY(point[1]) };
    return svg("rect", { class: "bar", ...box }, describe(chart, series, point));
  });
}

function line(chart, series, index, toX, toY) {
  const joined = (x, i) => i > 0 && x - series.points[i - 1][0] <= (chart.max_gap ?? Infinity);
  const path = series.points.map(([x, y], i) => `${joined(x, i) ? "L" : "M"}${toX(x)},${toY(y)}`).join("");
  const marks = series.points.map((point) => {
    const [x, y, low, high] = [toX(point[0]), ...point.slice(1).map(toY)];
    const whisker = `M${x},${low}V${high}m-3,0h6M${x - 3},${low}h6`;
    const dot = { class: series.points.length > 40 ? "dot faint" : "dot", cx: x, cy: y, r: 3 };
    return [
      low !== undefined && svg("path", { class: "interval", d: whisker }),
      svg("circle", dot, describe(chart, series, point)),
    ];
  });
  const scatter = (series.scatter ?? []).map(([x, y]) => svg("circle", { class: "dot scatter", cx: toX(x), cy: toY(y), r: 2 }));
  return [scatter, svg("path", { class: "line", d: path }), marks];
}

function plot(chart, width, height) {
  const points = chart.series.flatMap((series) => [...series.points, ...(series.scatter ?? [])]);
  const [xs, ys] = [xRange(chart, points), yAxis(chart, points)];
  const [right, bottom] = [width - MARGIN.right, height - MARGIN.bottom];
  const scale = ([low, high], from, to) => (v) => from + ((v - low) / (high - low)) * (to - from);
  const [toX, toY] = [scale(xs, MARGIN.left, right), scale(ys.range, bottom, MARGIN.top)];
  const xStep = tickStep(xs[1] - xs[0], Math.max(3, width / 55), chart.whole_x);
  const draw = chart.bin_width ? bars : line;
  // Side by side, or the intervals of one round would hide each other.
  const apart = chart.whole_x && points.some((point) => point.length > 2) ? Math.min(5, 30 / chart.series.length) : 0;
  const shifted = (index) => (x) => toX(x) + apart * (index - (chart.series.length - 1) / 2);
  return svg(
    "svg",
    { viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": chart.title },
    multiples(ys.step, ys.range).map((y) => [
      svg("line", { class: y ? "rule" : "axis", x1: MARGIN.left, x2: right, y1: toY(y), y2: toY(y) }),
      svg("text", { class: "end", x: MARGIN.left - 6, y: toY(y) + 4 }, label(y, chart.percent_y)),
    ]),
    multiples(xStep, xs).map((x) => svg("text", { x: toX(x), y: bottom + 16 }, label(x, chart.percent_x))),
    svg("text", { x: (MARGIN.left + right) / 2, y: height - 4 }, chart.x),
    chart.series.map((series, index) =>
      svg("g", { class: series.class ?? colour(series.colour) }, draw(chart, series, index, shifted(index), toY)),
    ),
    (chart.rings ?? []).map(({ x, y, kind }) =>
      svg("circle", { class: `ring ${kind}`, cx: toX(x), cy: toY(y), r: kind === "breach" ? 6 : 9 }),
    ),
  );
}

function legend(series) {
  const key = (one) => html("span", "", html("i", `swatch ${one.class ?? colour(one.colour)}`), one.name);
  return html("div", "legend", series.map(key));
}

// `onlyRun` is the name of the page's one run, which needs no legend.
function figure(chart, onlyRun) {
  return html(
    "figure",
    "card",
    html("h3", "", chart.title),
    plot(chart, 360, 200),
    chart.series.some((series) => series.name !== onlyRun) && legend(chart.series),
    chart.note && html("figcaption", "", chart.note),
  );
}

// Numbers as text, and the ticks of axes.

const TIME_UNITS = [[1e9, "s"], [1e6, "ms"], [1e3, "µs"], [1, "ns"]];
const SIZE_UNITS = [[1e12, "TB"], [1e9, "GB"], [1e6, "MB"], [1e3, "kB"], [1, "B"]];

function unitOf(value, units) {
  return units.find(([size]) => Math.abs(value) >= size * 0.9995) ?? units.at(-1);
}

function quantity(value, units, digits = 3) {
  const [size, name] = unitOf(value, units);
  return Math.abs(value) < 0.5 ? "0" : `${Number((value / size).toPrecision(digits))} ${name}`;
}

const duration = (ns, digits) => quantity(ns, TIME_UNITS, digits);
const size = (bytes, digits) => quantity(bytes, SIZE_UNITS, digits);

// Plotly reads a few HTML tags in its labels, so users' text goes to it escaped.
function plain(text) {
  return text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
}

function linearAxis([low, high], units, suffix = "") {
  const rough = (high - low) / 5;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough * 0.999);
  const [unit, name] = unitOf(Math.max(-low, high), units);
  const first = Math.ceil(low / step);
  const tickvals = Array.from({ length: 7 }, (_, index) => (first + index) * step);
  const label = (value) => `${Number((value / unit).toPrecision(12))} ${name}${suffix}`;
  return { range: [low, high], tickvals, ticktext: tickvals.map((v) => (v ? label(v) : "0")) };
}

// Ranges of logarithmic axes are exponents, as plotly has them.
function logTimeAxis([low, high]) {
  const axis = { type: "log", range: [low, high] };
  if (high - low < 0.8) return { ...linearAxis([10 ** low, 10 ** high], TIME_UNITS), ...axis };
  const tickvals = [];
  for (let exponent = Math.floor(low); exponent <= high; exponent++) {
    for (const factor of high - low < 2.5 ? [1, 2, 5] : [1]) tickvals.push(factor * 10 ** exponent);
  }
  return { ...axis, tickvals, ticktext: tickvals.map((value) => duration(value)) };
}

// A logarithmic axis has no zero, so times of zero get a row of their own, just below the rest.
// `lift` gives the value at which a time is drawn.
function logTimeScale(lists) {
  const [low, high] = extent(lists, (ns) => ns > 0).map((ns) => Math.log10(Math.max(ns, 1)));
  const hasZero = lists.some((list) => list.includes(0));
  const gap = Math.max(0.1, (high - low) * 0.15);
  const zero = 10 ** (low - gap);
  const axis = (range) => {
    const made = logTimeAxis(range);
    if (!hasZero) return made;
    const above = (_, index) => high > 0 && made.tickvals[index] > 10 ** (low - gap / 3);
    return { ...made, tickvals: [zero, ...made.tickvals.filter(above)], ticktext: ["0", ...made.ticktext.filter(above)] };
  };
  return { range: padded([hasZero ? low - gap : low, high], 0.05), lift: (ns) => ns || zero, axis };
}

function percentile(rarity) {
  const decimals = Math.max(0, Math.ceil(Math.log10(rarity) - 1));
  return `p${Number((100 - 100 / rarity).toFixed(decimals))}`;
}

function extent(lists, keep = () => true) {
  let [low, high] = [Infinity, -Infinity];
  for (const list of lists) {
    for (let index = 0; index < list.length; index++) {
      if (!keep(list[index])) continue;
      low = Math.min(low, list[index]);
      high = Math.max(high, list[index]);
    }
  }
  return low <= high ? [low, high] : [0, 1];
}

function padded([low, high], least) {
  const margin = Math.max((high - low) * 0.05, least);
  return [low - margin, high + margin];
}

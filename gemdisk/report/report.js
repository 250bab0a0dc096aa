// The state and controls of a comparison's page.

const ARRAYS = { i1: Int8Array, f4: Float32Array, f8: Float64Array };

function decode({ kind, base64 }) {
  const text = atob(base64);
  const bytes = new Uint8Array(text.length);
  for (let index = 0; index < text.length; index++) bytes[index] = text.charCodeAt(index);
  return new ARRAYS[kind](bytes.buffer);
}

// Packed arrays are decoded at their first use, so charts further down cost nothing at the start.
function unpackLazily(holder) {
  for (const [key, packed] of Object.entries(holder ?? {})) {
    let array;
    if (packed?.kind) Object.defineProperty(holder, key, { get: () => (array ??= decode(packed)) });
  }
}

for (const { points, series } of data.runs) [points, ...series, ...series.map(({ lag }) => lag)].forEach(unpackLazily);
const wholeTime = extent(data.runs.map((run) => [run.start, run.end]));
const variableOf = (place) => (place < 0 ? "others" : `app${place}`);

const view = {
  time: wholeTime,
  zoom: {}, // by chart, the ranges of its axes other than time
  hidden: new Set(), // places of applications, and parts of latency
  places: [...data.apps.keys(), ...(data.others ? [-1] : [])],
  name: (place) => (place < 0 ? data.others : data.apps[place]),
  shortName: (place) => data.shortApps[place],
  colour: (place) => themeColour(variableOf(place)),
  shown: (run) => run.series.filter(({ place }) => !view.hidden.has(place)),
};

function toggle(item) {
  if (!view.hidden.delete(item)) view.hidden.add(item);
  refresh();
}

function resetZoom() {
  Object.assign(view, { time: wholeTime, zoom: {} });
  refresh();
}

function zoomed(chart, change) {
  const range = (axis) => {
    const ends = [change[`${axis}axis.range[0]`], change[`${axis}axis.range[1]`]];
    return ends[1] > ends[0] ? ends : undefined;
  };
  const [x, y, before] = [range("x"), range("y"), view.zoom[chart]];
  if (x && CHARTS[chart].overTime) view.time = x;
  if (!x && !y) return;
  letTouchZoom(false);
  view.zoom[chart] = { x: x ?? before?.x, y: y ?? before?.y };
  refresh();
}

// One drag zooms, and after it a finger scrolls again.
function letTouchZoom(allowed) {
  root.classList.toggle("touch-zooms", allowed);
  byId("touch-zoom").ariaPressed = String(allowed);
}

function refresh() {
  byId("reset").disabled = !Object.keys(view.zoom).length;
  for (const entry of document.querySelectorAll(".key > span")) entry.hidden = view.hidden.has(entry.place);
  redraw();
}

function addName(parent, name, colour) {
  add(parent, "i", { className: "swatch" }).style.background = `var(--${colour})`;
  parent.append(name);
}

function addToggle(parent, item, name, colour) {
  const button = add(parent, "button", { type: "button", ariaPressed: "true", title: "Show or hide" });
  addName(button, name, colour);
  button.onclick = () => {
    toggle(item);
    button.ariaPressed = String(!view.hidden.has(item));
  };
}

function buildPanels() {
  for (const [chart, { figures, single, needsRivals }] of Object.entries(CHARTS)) {
    const section = byId(chart);
    section.hidden = Boolean(needsRivals) && data.runs.every((run) => run.series.length < 2);
    if (!single) {
      const key = add(section, "p", { className: "key" });
      for (const place of view.places) addName(add(key, "span", { place }), view.name(place), variableOf(place));
    }
    const runs = single ? [null] : data.runs;
    const grid = add(section, "div", { className: "panels" });
    grid.style.setProperty("--columns", runs.length === 4 ? 2 : Math.min(runs.length, 3));
    runs.forEach((run, index) => {
      const figure = () => {
        const own = cached(chart, () => figures(data.runs, view))[index];
        return typeof own === "function" ? own() : own;
      };
      const plot = addPlot(grid, run?.label, figure, {
        plotly_relayout: (change) => zoomed(chart, change),
        plotly_doubleclick: resetZoom,
      });
      plot.parentNode.ariaLabel = `${section.querySelector("h2").textContent} ${run?.label ?? ""}`;
    });
  }
}

byId("reset").onclick = resetZoom;
byId("touch-zoom").onclick = () => letTouchZoom(!root.classList.contains("touch-zooms"));
for (const place of view.places) addToggle(byId("legend"), place, view.name(place), variableOf(place));
for (const part of Object.keys(data.runs[0].total)) addToggle(byId("parts"), part, part, part);
buildPanels();

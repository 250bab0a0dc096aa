// What every page shares: its data, theme and plots, on a screen, under a finger and in print.
// A plot is drawn only when it is on the screen and out of date.

const root = document.documentElement;
const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const themeColour = (name) => getComputedStyle(root).getPropertyValue(`--${name}`).trim();
const plots = new Map();
let figureCache = new Map();
let drawing = false;

function add(parent, tag, properties = {}) {
  return parent.appendChild(Object.assign(document.createElement(tag), properties));
}

// What several plots share is worked out once, until the next `redraw`.
function cached(key, make) {
  if (!figureCache.has(key)) figureCache.set(key, make());
  return figureCache.get(key);
}

const watcher = new IntersectionObserver((entries) => {
  for (const entry of entries) plots.get(entry.target).visible = entry.isIntersecting;
  drawStale();
}, { rootMargin: "200px" });

// `figure(width)` gives plotly's layout with `traces` in it, and perhaps a `note` for the caption.
// `events` maps the names of plotly's events to their handlers.
function addPlot(parent, caption, figure, events = {}) {
  const holder = add(parent, "figure");
  const note = caption ? add(add(holder, "figcaption", { textContent: caption }), "small") : null;
  const plot = add(holder, "div", { className: "plot" });
  // Plotly takes any touch for the start of a zoom, and the page could not be scrolled. A tap
  // still reaches it, as the mouse events that the browser makes of one.
  plot.addEventListener("touchstart", (touch) => {
    if (!root.classList.contains("touch-zooms")) touch.stopPropagation();
  }, { capture: true, passive: true });
  plots.set(plot, { figure, note, events, stale: true });
  watcher.observe(plot);
  return plot;
}

// Plotly draws every tick that it is given, so labels are thinned until none overlap.
function spaced(xaxis, room) {
  if (!xaxis?.ticktext) return xaxis;
  const [low, high] = xaxis.range;
  const places = xaxis.tickvals.map((at) => (((xaxis.type === "log" ? Math.log10(at) : at) - low) / (high - low)) * room);
  const fits = (stride) => xaxis.ticktext.every((text, index, all) => index % stride || index + stride >= all.length
    || places[index + stride] - places[index] > 3 * (text.length + all[index + stride].length) + 6);
  const stride = [1, 2, 3].find(fits) ?? 4;
  return { ...xaxis, ticktext: xaxis.ticktext.map((text, index) => (index % stride ? " " : text)) };
}

async function draw(plot, state) {
  state.stale = false;
  const { traces, note, xaxis, yaxis, margin, ...layout } = state.figure(plot.clientWidth);
  const axis = {
    gridcolor: themeColour("grid"), zerolinecolor: themeColour("muted"), zeroline: false,
    automargin: true, tickangle: 0, ticklabelstandoff: 4,
  };
  if (layout.height) plot.style.height = `${layout.height}px`;
  if (state.note) state.note.textContent = note ?? "";
  const font = { family: getComputedStyle(document.body).fontFamily, size: 11, color: themeColour("muted") };
  const card = themeColour("card");
  const margins = { l: 62, r: 18, t: 8, b: 28, ...margin };
  await Plotly.react(plot, traces, {
    width: plot.clientWidth, height: plot.clientHeight, margin: margins, font,
    paper_bgcolor: card, plot_bgcolor: card, showlegend: false, hovermode: "closest",
    colorway: Array.from({ length: 8 }, (_, place) => themeColour(`app${place}`)),
    hoverlabel: { bgcolor: card, bordercolor: themeColour("muted"), align: "left", font: { ...font, size: 12, color: themeColour("ink") } },
    xaxis: { ...axis, ...spaced(xaxis, plot.clientWidth - margins.l - margins.r) }, yaxis: { ...axis, ...yaxis }, ...layout,
  }, { displayModeBar: false, doubleClick: state.events.plotly_doubleclick ? false : "reset", showTips: false, showAxisRangeEntryBoxes: false });
  if (!state.wired) for (const [name, handler] of Object.entries(state.events)) plot.on(name, handler);
  state.wired = true;
}

// One plot at a time, so that the page answers in between.
async function drawStale() {
  if (drawing) return;
  drawing = true;
  root.ariaBusy = "true";
  try {
    for (;;) {
      await new Promise((resolve) => setTimeout(resolve));
      const next = [...plots].find(([, state]) => state.stale && state.visible);
      if (!next) break;
      await draw(...next);
    }
  } finally {
    drawing = false;
    root.ariaBusy = "false";
  }
}

function drawAll() {
  for (const [plot, state] of plots) if (state.stale && plot.clientWidth) draw(plot, state);
}

function redraw() {
  figureCache = new Map();
  for (const state of plots.values()) state.stale = true;
  drawStale();
}

function setTheme(dark) {
  root.dataset.theme = dark ? "dark" : "light";
  byId("theme").textContent = dark ? "Light" : "Dark";
  redraw();
}

const prefersDark = matchMedia("(prefers-color-scheme: dark)");
prefersDark.onchange = () => setTheme(prefersDark.matches);
byId("theme").onclick = () => setTheme(root.dataset.theme !== "dark");
setTheme(prefersDark.matches);

// A phone changes its height whenever its address bar slides away, which changes no plot.
let drawnWidth = root.clientWidth;
addEventListener("resize", () => {
  if (root.clientWidth !== drawnWidth) redraw();
  drawnWidth = root.clientWidth;
});

// No script runs once the browser has laid the page out for paper, so the class does that first.
addEventListener("beforeprint", () => {
  root.classList.add("printing");
  redraw();
  drawAll();
});
addEventListener("afterprint", () => {
  root.classList.remove("printing");
  redraw();
});

// Each chart turns the runs and the view (zoom, hidden applications) into one figure for each run.
// The figures of a chart share their axes, so that they can be compared by eye.

const MOST_MARKERS = 2400;
const SLIVER = 0.2; // a run that fills less of the time in view gets a time axis of its own

const joined = (...notes) => notes.filter(Boolean).join(" · ");

// The stretch of time that a run's figures show, its axis, and a note if that is not the shared one.
function timeOf(run, view) {
  const own = [Math.max(view.time[0], run.start), Math.min(view.time[1], run.end)];
  const part = (own[1] - own[0]) / (view.time[1] - view.time[0]);
  const isOwn = own[1] - own[0] > 1 && part < SLIVER;
  const range = isOwn ? own : view.time;
  return { range, isOwn, axis: linearAxis(range, TIME_UNITS), note: isOwn ? "own time axis" : "" };
}

function line(view, place, values) {
  return {
    type: "scatter", mode: "lines", name: plain(view.name(place)),
    line: { color: view.colour(place), width: 1.8 },
    hovertemplate: "%{fullData.name}: %{text}<extra></extra>",
    ...values,
  };
}

function tailChart(runs, view) {
  const tails = runs.flatMap((run) => view.shown(run).map((series) => series.tail));
  const across = view.zoom.tail?.x ?? [0, Math.max(1, Math.log10(extent(tails.map((t) => t.rarity))[1])) * 1.04];
  const scale = logTimeScale(tails.map((t) => t.latency));
  const tickvals = [2, 10, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8].slice(across[1] - across[0] > 4.5 ? 1 : 0);
  return runs.map((run) => ({
    traces: view.shown(run).map(({ place, tail }) => line(view, place, {
      x: tail.rarity, y: tail.latency.map(scale.lift), mode: "lines+markers",
      marker: { size: tail.rarity.map((_, i) => (i === tail.rarity.length - 1 ? 7 : 0)), opacity: 1, line: { width: 0 } },
      text: tail.rarity.map((rarity, i) =>
        `${i === tail.rarity.length - 1 ? "slowest" : percentile(rarity)} ${duration(tail.latency[i])}`),
    })),
    xaxis: { type: "log", range: [...across], tickvals, ticktext: tickvals.map(percentile) },
    yaxis: scale.axis(view.zoom.tail?.y ?? scale.range),
  }));
}

// A step about as long as a scheduler's round of turns would beat against it. So steps either show
// the turns or span several rounds. A round is about the longest usual wait.
function stepFor(run, runs, view) {
  const { range, isOwn } = timeOf(run, view);
  const span = range[1] - range[0];
  const round = Math.max(...(isOwn ? [run] : runs).map(({ longWait }) => longWait));
  return span < 8 * round ? span / 96 : Math.max(span / 64, Math.min(span / 12, 3 * round));
}

// The steps in view, merged to the wanted length: their edges, and each series' bytes a second.
function rates(run, view, wanted) {
  const count = run.series[0]?.moved.length ?? 0;
  const step = (run.end - run.start) / count;
  const merged = Math.max(1, Math.round(wanted / step));
  const first = Math.max(0, Math.floor((view.time[0] - run.start) / step / merged) * merged);
  const bounds = [];
  for (let at = first; at < count && run.start + at * step < view.time[1]; at = bounds.at(-1)[1]) {
    bounds.push([at, at + 1.5 * merged > count ? count : at + merged]); // no sliver at the end
  }
  const rate = (series) => bounds.map(([from, to]) =>
    (series.moved.subarray(from, to).reduce((sum, bytes) => sum + bytes, 0) * 1e9) / ((to - from) * step));
  const total = (lists) => bounds.map((_, i) => lists.reduce((sum, list) => sum + list[i], 0));
  const each = view.shown(run).map(rate);
  return {
    edges: bounds.map((bound) => bound.map((at) => run.start + at * step)),
    each, shown: total(each), all: total(run.series.map(rate)),
  };
}

function stack(run, view, edges, each, describe) {
  const twice = (list) => list.flatMap((value) => [value, value]);
  // A hair inside each edge, as stacking wants every x once.
  const x = edges.flatMap(([from, to]) => [from, to - (to - from) * 1e-3]);
  // Plotly heads a hover with the bare number on the axis, unless that has an alias.
  const spans = twice(edges.map(([from, to]) => {
    const digits = Math.max(3, 2 + Math.ceil(Math.log10(to / (to - from))));
    return `${duration(from, digits)} to ${duration(to, digits)}`;
  }));
  const labelalias = Object.fromEntries(x.map((at, index) => [at.toFixed(0), spans[index]]));
  const { axis, note } = timeOf(run, view);
  return {
    traces: view.shown(run).map(({ place }, index) => line(view, place, {
      x, y: twice(each[index]), text: twice(each[index].map(describe)),
      stackgroup: "all", fillcolor: view.colour(place), line: { color: view.colour(place), width: 0 },
    })),
    xaxis: { ...axis, hoverformat: ".0f", labelalias }, hovermode: "x", note,
  };
}

function throughputChart(runs, view) {
  const all = runs.map((run) => rates(run, view, stepFor(run, runs, view)));
  const top = Math.max(1, extent(all.map(({ shown }) => shown))[1]) * 1.05;
  return runs.map((run, index) => {
    const { edges, each } = all[index];
    const figure = stack(run, view, edges, each, (rate) => `${size(rate)}/s`);
    return {
      ...figure, yaxis: { ...linearAxis([0, top], SIZE_UNITS, "/s"), fixedrange: true },
      note: joined(figure.note, edges.length && `steps of ${duration(edges[0][1] - edges[0][0], 2)}`),
    };
  });
}

function shareChart(runs, view) {
  return runs.map((run) => {
    const { edges, each, all } = rates(run, view, stepFor(run, runs, view));
    const shares = each.map((list) => list.map((rate, i) => (all[i] >= 1 ? (100 * rate) / all[i] : 0)));
    return {
      ...stack(run, view, edges, shares, (share) => `${share.toFixed(1)}%`),
      yaxis: { range: [0, 100], dtick: 25, ticksuffix: "%", fixedrange: true },
    };
  });
}

function lagChart(runs, view) {
  const inView = ({ time, bytes }) => {
    const from = Math.max(0, time.findLastIndex((at) => at < view.time[0]));
    const to = time.findIndex((at) => at > view.time[1]) + 1 || time.length;
    return { x: time.slice(from, to), y: bytes.slice(from, to) };
  };
  const all = runs.map((run) =>
    view.shown(run).filter(({ lag }) => lag).map(({ place, lag }) => ({ place, ...inView(lag) })));
  const up = view.zoom.lag?.y ?? padded(extent([[0], ...all.flat().map(({ y }) => y)]), 512);
  return all.map((lines, index) => ({
    traces: lines.map(({ place, x, y }) => line(view, place, {
      x, y, line: { color: view.colour(place), width: 1.3 }, opacity: lines.length > 2 ? 0.75 : 1,
      text: Array.from(y, (bytes, i) => `${size(Math.abs(bytes))} ${bytes < 0 ? "ahead" : "behind"} at ${duration(x[i], 5)}`),
    })),
    xaxis: timeOf(runs[index], view).axis, note: timeOf(runs[index], view).note,
    yaxis: { ...linearAxis(up, SIZE_UNITS), zeroline: true },
  }));
}

// The rows in view. In a crowd, each cell of a grid keeps one request of each application, taken
// by lot so that the grid leaves no pattern, and each narrow stretch of time keeps its slowest.
function thinned(points, view, height, [from, to], [low, high]) {
  const { time, place, latency } = points;
  const columnOf = (row, columns) => Math.floor(((time[row] - from) / (to - from)) * columns);
  const lot = (row) => Math.imul(row, 0x9e3779b1) >>> 0;
  const leaders = (rows, cellOf, rank) => {
    const cells = new Map();
    for (const row of rows) {
      const cell = cellOf(row);
      if (!cells.has(cell) || rank(row) > rank(cells.get(cell))) cells.set(cell, row);
    }
    return [...cells.values()];
  };
  let rows = [...time.keys()].filter((row) =>
    time[row] >= from && time[row] <= to && height[row] >= low && height[row] <= high && !view.hidden.has(place[row]));
  if (rows.length <= MOST_MARKERS) return rows;
  const slowest = leaders(rows, (row) => columnOf(row, 200), (row) => latency[row]);
  for (let columns = 320; rows.length > MOST_MARKERS; columns = Math.floor(columns * 0.8)) {
    const levelOf = (row) => Math.floor((((height[row] - low) / (high - low)) * columns) / 2);
    rows = leaders(rows, (row) => (columnOf(row, columns) * 512 + levelOf(row)) * 128 + place[row] + 1, lot);
  }
  return [...new Set([...rows, ...slowest])];
}

function markers(run, view, height, range, value) {
  const { points } = run;
  const time = timeOf(run, view);
  const rows = thinned(points, view, height, time.range, range);
  const describe = (row) => [
    points.position[row] < 0 ? "flush" : `${size(points.bytes[row])} at sector ${(points.position[row] / 512).toLocaleString("en")}`,
    `dispatched at ${duration(points.time[row], 7)}`,
    `latency ${duration(points.latency[row])}, queued ${duration(points.queue[row])}`,
  ].join("<br>");
  const groups = view.shown(run).map(({ place }) => [place, rows.filter((row) => points.place[row] === place)]);
  groups.sort((a, b) => b[1].length - a[1].length); // the rarest on top
  return {
    traces: groups.map(([place, own]) => line(view, place, {
      mode: "markers", marker: { color: view.colour(place), size: rows.length > 500 ? 3.5 : 6, opacity: 0.85 },
      x: own.map((row) => points.time[row]), y: own.map(value), text: own.map(describe),
    })),
    xaxis: time.axis,
    note: joined(time.note, rows.length < points.of && `${rows.length.toLocaleString("en")} of ${points.of.toLocaleString("en")} drawn`),
  };
}

function positionChart(runs, view) {
  const all = extent(runs.map((run) => run.points.position), (position) => position >= 0);
  const range = view.zoom.position?.y ?? padded(all, 512);
  return runs.map((run) => () => ({
    ...markers(run, view, run.points.position, [Math.max(0, range[0]), range[1]], (row) => run.points.position[row]),
    yaxis: linearAxis(range, SIZE_UNITS),
  }));
}

function latencyChart(runs, view) {
  const { lift, axis, range: whole } = logTimeScale(runs.map((run) => run.points.latency));
  const range = view.zoom.latency?.y ?? whole;
  return runs.map((run) => () => ({
    ...markers(run, view, run.points.latency.map((ns) => Math.log10(lift(ns))), range, (row) => lift(run.points.latency[row])),
    yaxis: axis(range),
  }));
}

// One figure for all runs: a bar for each, grouped by application.
function splitChart(runs, view) {
  const places = view.places.filter((place) => place >= 0 && !view.hidden.has(place));
  const groups = places.map((place) => [view.shortName(place), (run) => run.split[place], view.colour(place)]);
  if (view.places.length > 1) groups.unshift(["all requests", (run) => run.total, themeColour("ink")]);
  const left = 14 + 6.2 * Math.max(...runs.map((run) => run.shortLabel.length));
  const bars = [];
  const annotations = [];
  let y = 0;
  for (const [name, splitOf, colour] of groups) {
    annotations.push({
      text: `<span style="color:${colour}">●</span> <b>${plain(name)}</b>`, font: { color: themeColour("ink") },
      xref: "paper", x: 0, xanchor: "left", xshift: 8 - left, y: y++, showarrow: false,
    });
    for (const run of runs.filter(splitOf)) bars.push({ y: y++, run, split: splitOf(run) });
    y += 0.3;
  }
  const parts = Object.keys(runs[0].total);
  const total = ({ split }) => parts.reduce((sum, part) => sum + (view.hidden.has(part) ? 0 : split[part]), 0);
  const across = view.zoom.split?.x ?? [0, Math.max(1, ...bars.map(total)) * 1.02];
  return [{
    traces: parts.map((part) => ({
      type: "bar", orientation: "h", name: part, visible: !view.hidden.has(part),
      y: bars.map((bar) => bar.y), x: bars.map(({ split }) => split[part]), width: 0.72,
      marker: { color: themeColour(part), line: { color: themeColour("card"), width: 1 } },
      hovertext: bars.map(({ split }) => `${part} ${duration(split[part])}`), hoverinfo: "text",
    })),
    annotations: [...annotations, ...bars.map((bar) => ({
      text: duration(total(bar)), xref: "paper", x: 1, y: bar.y, xanchor: "left", xshift: 3, showarrow: false,
    }))],
    // The totals stand in the right margin, where no bar can push them out of sight.
    margin: { l: left, r: 58 },
    barmode: "stack", height: Math.round(40 + 21 * y),
    xaxis: linearAxis(across, TIME_UNITS),
    yaxis: {
      range: [y - 0.5, -0.6], tickvals: bars.map((bar) => bar.y), ticktext: bars.map(({ run }) => plain(run.shortLabel)),
      showgrid: false, fixedrange: true,
    },
  }];
}

const CHARTS = {
  tail: { figures: tailChart },
  throughput: { figures: throughputChart, overTime: true },
  share: { figures: shareChart, overTime: true, needsRivals: true },
  lag: { figures: lagChart, overTime: true, needsRivals: true },
  position: { figures: positionChart, overTime: true },
  latency: { figures: latencyChart, overTime: true },
  split: { figures: splitChart, single: true },
};

// A profile's two charts for each disk: waiting over time by call, and waiting by file.

function timelineFigure({ timeline: { step, lines }, elapsed }) {
  const starts = lines[0].waits.map((_, index) => index * step);
  const widths = starts.map((start) => Math.min(step, elapsed - start));
  const traces = lines.map(({ name, colour, waits }) => ({
    type: "bar", name, x: starts, offset: 0, width: widths,
    y: waits.map((wait, index) => wait / widths[index]),
    marker: { color: themeColour(colour), line: { width: 0.5, color: themeColour(colour) } },
    customdata: starts.map((start) => duration(start)),
    hovertemplate: `${plain(name)}: %{y:.0%} at %{customdata}<extra></extra>`,
  }));
  return {
    traces, barmode: "stack", height: 260, margin: { l: 44 },
    xaxis: linearAxis([0, elapsed], TIME_UNITS),
    yaxis: { range: [0, 1], tickformat: ".0%", fixedrange: true },
  };
}

function treeFigure({ tree, elapsed }) {
  const tiles = [];
  tree.forEach(({ folder, files }, place) => {
    const parent = folder ? `${place}` : "";
    const wait = files.reduce((sum, file) => sum + file.wait, 0);
    if (folder) tiles.push({ id: parent, parent: "", name: `${folder}/`, wait, colour: "grid" });
    files.forEach((file, index) => tiles.push({ ...file, id: `${place}.${index}`, parent, colour: "queue" }));
  });
  const of = (make) => tiles.map(make);
  const trace = {
    type: "treemap", branchvalues: "total", pathbar: { visible: false }, tiling: { pad: 2 },
    ids: of((tile) => tile.id), parents: of((tile) => tile.parent), values: of((tile) => tile.wait),
    labels: of((tile) => plain(tile.name)),
    text: of((tile) => `${duration(tile.wait)}<br>${Math.round((100 * tile.wait) / elapsed)}% of run`),
    textinfo: "label+text", hoverinfo: "label+text", textfont: { color: themeColour("ink"), size: 12 },
    marker: {
      colors: of((tile) => themeColour(tile.colour)),
      line: { color: themeColour("card") }, pad: { t: 20, l: 2, r: 2, b: 2 },
    },
    root: { color: themeColour("card") },
  };
  return { traces: [trace], height: 260, uniformtext: { minsize: 10, mode: "hide" }, margin: { l: 4, r: 4, t: 0, b: 4 } };
}

data.forEach((run, number) => {
  const panels = byId(`run${number}`).querySelector(".panels");
  if (!panels) return;
  addPlot(panels, "Share of the time spent waiting, by call", () => timelineFigure(run));
  addPlot(panels, "Waiting by file", () => treeFigure(run));
});

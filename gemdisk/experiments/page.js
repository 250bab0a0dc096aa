// The plots of the published experiments.

for (const [name, charts] of Object.entries(data)) {
  for (const { title, ...figure } of charts) {
    const legend = { orientation: "h", y: 1, yanchor: "bottom" };
    addPlot(byId(name).querySelector(".panels"), title, () => structuredClone({ ...figure, showlegend: true, legend }));
  }
}
drawAll(); // a plot that took its height later would move the rows that the misses link to

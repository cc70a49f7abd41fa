// The cells of a cluster, and whose users each of them overhears.

import { ACCENT, axis, clear, colourBar, draw, label, plain } from "./charts.js";
import { byId, count, setText } from "./text.js";

const chart = byId("cluster-chart");

export function showCluster({ cluster, cellId }, onSelect) {
  byId("cluster").hidden = !cluster?.cells.length;
  if (byId("cluster").hidden) return clear(chart);
  const { cells } = cluster;
  const here = cells.findIndex((cell) => cell.cell_id === cellId);
  const heard = Object.values(cells[here]?.overhears ?? {});
  const sum = (numbers) => numbers.reduce((a, b) => a + b, 0);
  setText(byId("cluster-name"), cluster.cluster);
  setText(
    byId("cluster-about"),
    `${count(cells.length, "cell")} with ${count(sum(cells.map((cell) => cell.users)), "user")}. ` +
      `This cell overhears ${count(sum(heard), "user")} of ${count(heard.length, "other cell")}. ` +
      "Click a column to open its cell.",
  );
  const grid = (value) => cells.map((serving) => cells.map((hearing) => value(hearing, serving)));
  const users = (hearing, serving) => new Map(Object.entries(hearing.overhears)).get(serving.cell_id) ?? 0;
  const map = {
    type: "heatmap",
    z: grid(users),
    zmin: 0,
    xgap: 1,
    ygap: 1,
    colorscale: [
      [0, "#f2f4f7"],
      [1, ACCENT],
    ],
    colorbar: colourBar("Users overheard"),
    customdata: grid((hearing) => hearing.cell_id),
    hovertext: grid((hearing, serving) =>
      hearing === serving
        ? `${plain(hearing.cell_id)} serves ${count(hearing.users, "user")}`
        : `${plain(hearing.cell_id)} overhears ${count(users(hearing, serving), "user")} of ${plain(serving.cell_id)}`,
    ),
    hoverinfo: "text",
  };
  const named = (most) => {
    const tickvals = cells.map((_, at) => at).filter((at) => at % Math.ceil(cells.length / most) === 0);
    const ticktext = tickvals.map((at) => label(cells[at].cell_id));
    return { tickvals, ticktext, tickfont: { size: 10 }, showgrid: false, fixedrange: true };
  };
  const layout = {
    xaxis: axis("The cell that overhears", named(32)),
    yaxis: axis("The cell that serves", { ...named(21), autorange: "reversed" }),
    shapes: [{ type: "rect", x0: here - 0.5, x1: here + 0.5, y0: 0, y1: 1, yref: "paper", line: { width: 1.5 } }],
  };
  draw(chart, [map], layout, onSelect);
}

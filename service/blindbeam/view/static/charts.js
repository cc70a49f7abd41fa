// What all charts share. plotly.js is loaded before the modules, as the global `Plotly`.

export const INK = "#1c2530";
export const ACCENT = "#0067a3";
export const DIRECTIONS = {
  angle: { title: "Angle from broadside (°)", of: (paths) => paths.angles_deg },
  elevation: { title: "Elevation (°)", of: (paths) => paths.elevations_deg },
};

const CONFIG = { displayModeBar: false, showTips: false, doubleClick: "reset" };
const TOUCH = matchMedia("(pointer: coarse)").matches;
const resizing = new ResizeObserver((changes) => {
  for (const { target } of changes) if (target.data && target.clientWidth) Plotly.Plots.resize(target);
});

/** plotly.js reads labels as a subset of HTML, so every text from the service passes through here. */
export const plain = (text) => String(text).replace(/[&<>%]/g, (mark) => `&#${mark.charCodeAt(0)};`);

/** An id as a label that leaves room for the chart. Ids mostly differ at their ends. */
export const label = (id) => plain(id.length > 12 ? `…${id.slice(-11)}` : id);

export function axis(title, more = {}) {
  const look = { gridcolor: "#edf0f3", linecolor: "#b9c2cc", showline: true, zeroline: false };
  return { title: { text: title, standoff: 6 }, automargin: true, ...look, ...more };
}

export const directionAxis = (name, more) =>
  axis(DIRECTIONS[name].title, { range: [-90, 90], dtick: 30, ...more });

/** The diameter of a path's marker, from its power in dB below the strongest. */
export const markerSize = (db, largest) => Math.max(4, largest * 10 ** (db / 50));

export function colourBar(title) {
  return { title: { text: title, side: "right" }, thickness: 10, outlinewidth: 0, xpad: 4, ypad: 0 };
}

/** Draw or update a chart. A zoom lasts for as long as the layout's `uirevision` stays the same. */
export function draw(chart, traces, layout, onClick) {
  const isNew = !chart.data;
  chart.hidden = false;
  const look = {
    font: { family: "system-ui, sans-serif", size: 12, color: INK },
    margin: { l: 10, r: 10, t: 10, b: 10 },
    showlegend: false,
    hovermode: "closest",
    hoverlabel: { bgcolor: "white", font: { color: INK } },
    dragmode: TOUCH ? false : "zoom", // A finger must scroll the page.
  };
  Plotly.react(chart, traces, { ...look, ...layout }, CONFIG);
  if (!isNew) return;
  resizing.observe(chart);
  if (onClick)
    chart.on("plotly_click", ({ points }) => points[0].customdata && onClick(points[0].customdata));
}

export function clear(chart) {
  if (chart.data) Plotly.purge(chart);
  chart.hidden = true;
}

// Throughput, block errors and latency: as figures, and slot by slot since the page was opened.

import { slotSeconds } from "./cell.js";
import { ACCENT, axis, clear, draw } from "./charts.js";
import { gained } from "./counters.js";
import { byId, digits, element, percent, setList, setText, whole } from "./text.js";

const chart = byId("trends-chart");
const NONE = "–";
const LEAST_SLOTS = 32; // Over fewer, a rate is mostly chance.

const median = (values) => values.toSorted((a, b) => a - b)[values.length >> 1];

/** The whole powers of ten around some values, as a logarithmic axis takes them. */
const decades = (values) => [
  Math.floor(Math.log10(Math.min(...values))),
  Math.ceil(Math.log10(Math.max(...values))),
];

const errorsOf = ({ first_acks, first_nacks }) =>
  first_acks + first_nacks ? first_nacks / (first_acks + first_nacks) : null;

/** A `rate` of what the counters that `pick` finds have gained, at each reading that has enough before it. */
export function curve(history, pick, rate) {
  const gains = history.map((_, at) => gained(history, at, LEAST_SLOTS, pick));
  return {
    x: history.map(({ tally }) => tally.slots),
    y: gains.map((gain) => (gain?.slots >= LEAST_SLOTS ? rate(gain) : null)),
  };
}

export function showTrends(feed) {
  const { tiles, about, rows } = feed.plans.length ? ofSlots(feed) : { tiles: [], about: "", rows: [] };
  const list = byId("tiles");
  if (list.textContent !== tiles.flat().join("")) {
    list.replaceChildren(
      ...tiles.map(([name, value]) => element("div", element("dt", name), element("dd", value))),
    );
  }
  setText(byId("trends-about"), about);
  setList(byId("restarted"), feed.restarted ? [feed.restarted] : []);
  byId("no-trends").hidden = rows.length > 0;
  if (rows.length) drawRows(chart, rows, feed.cell.cell_id);
  else clear(chart);
}

/** Curves above each other, over the slots planned. */
export function drawRows(target, rows, uirevision) {
  const suffix = (row) => (row ? row + 1 : "");
  const slots = rows.flatMap(({ lines }) => lines.flatMap((line) => line.x));
  const ticks = Math.max(...slots) - Math.min(...slots) < 4 ? { dtick: 1 } : { nticks: 5 };
  const xaxis = axis("Slots planned", { anchor: `y${suffix(rows.length - 1)}`, tickformat: ",d", ...ticks });
  const layout = { xaxis, uirevision };
  const traces = rows.flatMap(({ title, lines, scale }, row) => {
    const top = 1 - row / rows.length;
    const most = Math.max(...lines.flatMap((line) => line.y));
    const domain = [Math.max(0, top - 1 / rows.length), top - (row ? 0.07 : 0)];
    layout[`yaxis${suffix(row)}`] = axis(title, {
      domain,
      fixedrange: true,
      ...(scale ?? { range: [0, 1.2 * most || 1], nticks: 4 }),
    });
    return lines.map(({ x, y, name, colour }) => ({
      mode: x.length > 20 ? "lines" : "lines+markers",
      x,
      y,
      yaxis: `y${suffix(row)}`,
      line: { color: colour, width: 1.8 },
      marker: { size: 4 },
      hovertemplate: `${name} %{y:.3~r}<extra></extra>`,
    }));
  });
  draw(target, traces, layout);
}

function ofSlots({ cell, history, plans }) {
  const { tally } = history.at(-1);
  const mbps = ({ acked_bits, slots }) => acked_bits / (slots * slotSeconds(cell)) / 1e6;
  const ofCell = (rate) => curve(history, (counters) => counters, rate);
  const errors = ofCell((gain) => errorsOf(gain) && 100 * errorsOf(gain));
  const times = history.map((now) => now.plans.map((plan) => 1e3 * plan.service_s));
  const latency = (pick) => ({ x: errors.x, y: times.map(pick) });
  return {
    tiles: [
      ["Slots planned", whole(tally.slots)],
      ["Mean throughput", `${digits(mbps(tally))} Mbit/s`],
      ["First-transmission errors", errorsOf(tally) === null ? NONE : percent(errorsOf(tally))],
      ["Transport blocks lost", whole(tally.lost_blocks)],
      ["Median slot latency", `${digits(1e3 * median(plans.map((plan) => plan.service_s)), 2)} ms`],
    ],
    about:
      `Acknowledged bits over air time, at ${digits(1e3 * slotSeconds(cell))} ms a slot; first transmissions that failed; ` +
      "and how long the service takes to plan a slot (median, and longest in grey).",
    rows: [
      { title: "Throughput<br>(Mbit/s)", lines: [{ ...ofCell(mbps), name: "Mbit/s:", colour: ACCENT }] },
      { title: "Block errors<br>(%)", lines: [{ ...errors, name: "errors:", colour: "#d55e00" }] },
      {
        title: "Latency<br>(ms)",
        scale: { type: "log", dtick: 1, range: decades(times.flat()) },
        lines: [
          { ...latency((own) => Math.max(...own)), name: "longest:", colour: "#b9c2cc" },
          { ...latency(median), name: "median:", colour: "#009e73" },
        ],
      },
    ],
  };
}

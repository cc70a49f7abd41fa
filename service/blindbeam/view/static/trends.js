// Throughput, block errors and latency: as figures, and slot by slot since the page was opened.

import { slotSeconds } from "./cell.js";
import { ACCENT, axis, clear, draw } from "./charts.js";
import { byId, digits, element, percent, setText, whole } from "./text.js";

const chart = byId("trends-chart");
const NONE = "–";
const LEAST_SLOTS = 32; // Over fewer, a rate is mostly chance.

const median = (values) => values.toSorted((a, b) => a - b)[values.length >> 1];

/** The whole powers of ten around some values, as a logarithmic axis takes them. */
const decades = (values) => [
  Math.floor(Math.log10(Math.min(...values))),
  Math.ceil(Math.log10(Math.max(...values))),
];

/** The rates between two tallies; null where nothing was counted. */
function ratesOf(cell, tally, before = {}) {
  const since = (name) => tally[name] - (before[name] ?? 0);
  const acks = since("first_acks") + since("first_nacks");
  return {
    mbps: since("acked_bits") / (since("slots") * slotSeconds(cell)) / 1e6,
    errors: acks ? since("first_nacks") / acks : null,
  };
}

export function showTrends(feed) {
  const chosen = { "/slot": ofSlots, "/schedule": ofSchedule }[feed.source];
  const { tiles, about, rows } =
    chosen && feed.plans.length ? chosen(feed) : { tiles: [], about: "", rows: [] };
  const list = byId("tiles");
  if (list.textContent !== tiles.flat().join("")) {
    list.replaceChildren(
      ...tiles.map(([name, value]) => element("div", element("dt", name), element("dd", value))),
    );
  }
  setText(byId("trends-about"), about);
  byId("no-trends").hidden = rows.length > 0;
  if (!rows.length) return clear(chart);

  const suffix = (row) => (row ? row + 1 : "");
  const ticks = rows[0].x.at(-1) - rows[0].x[0] < 6 ? { dtick: 1 } : { nticks: 6 };
  const xaxis = axis("Slots planned", { anchor: `y${suffix(rows.length - 1)}`, tickformat: ",d", ...ticks });
  const layout = { xaxis, uirevision: feed.cell.cell_id };
  const traces = rows.flatMap(({ title, x, lines, scale }, row) => {
    const top = 1 - row / rows.length;
    const most = Math.max(...lines.flatMap((line) => line.y));
    const domain = [Math.max(0, top - 1 / rows.length), top - (row ? 0.07 : 0)];
    layout[`yaxis${suffix(row)}`] = axis(title, {
      domain,
      fixedrange: true,
      ...(scale ?? { range: [0, 1.2 * most || 1], nticks: 4 }),
    });
    return lines.map(({ y, name, colour }) => ({
      mode: x.length > 20 ? "lines" : "lines+markers",
      x,
      y,
      yaxis: `y${suffix(row)}`,
      line: { color: colour, width: 1.8 },
      marker: { size: 4 },
      hovertemplate: `${name} %{y:.3~r}<extra></extra>`,
    }));
  });
  draw(chart, traces, layout);
}

function ofSlots({ cell, history, plans }) {
  const { tally } = history.at(-1);
  const rates = history.map((now) => {
    const before = history.findLast((earlier) => earlier.tally.slots <= now.tally.slots - LEAST_SLOTS);
    return ratesOf(cell, now.tally, before?.tally);
  });
  const x = history.map((now) => now.tally.slots);
  const overall = ratesOf(cell, tally);
  const milliseconds = (pick) => history.map((now) => 1e3 * pick(now.times_s));
  return {
    tiles: [
      ["Slots planned", whole(tally.slots)],
      ["Mean throughput", `${digits(overall.mbps)} Mbit/s`],
      ["First-transmission errors", overall.errors === null ? NONE : percent(overall.errors)],
      ["Transport blocks lost", whole(tally.lost_blocks)],
      ["Median slot latency", `${digits(1e3 * median(plans.map((plan) => plan.service_s)), 2)} ms`],
    ],
    about:
      `Acknowledged bits over air time, at ${digits(1e3 * slotSeconds(cell))} ms a slot; first transmissions that failed; ` +
      "and how long the service takes to plan a slot (median, and longest in grey).",
    rows: [
      {
        title: "Throughput<br>(Mbit/s)",
        x,
        lines: [{ y: rates.map((rate) => rate.mbps), name: "Mbit/s:", colour: ACCENT }],
      },
      {
        title: "Block errors<br>(%)",
        x,
        lines: [{ y: rates.map(({ errors }) => errors && 100 * errors), name: "errors:", colour: "#d55e00" }],
      },
      {
        title: "Latency<br>(ms)",
        scale: {
          type: "log",
          dtick: 1,
          range: decades(history.flatMap((now) => now.times_s).map((seconds) => 1e3 * seconds)),
        },
        x,
        lines: [
          { y: milliseconds((times) => Math.max(...times)), name: "longest:", colour: "#b9c2cc" },
          { y: milliseconds(median), name: "median:", colour: "#009e73" },
        ],
      },
    ],
  };
}

function ofSchedule({ count, plans }) {
  const y = plans.map((plan) => plan.granted);
  const x = plans.map((_, at) => count - plans.length + 1 + at);
  return {
    tiles: [
      ["Slots planned", whole(count)],
      ["Granted in the latest slot", `${digits(y.at(-1))} bit/s/Hz`],
    ],
    about: "What each plan granted, decoded or not. Only POST /slot keeps count of block errors and latency.",
    rows: [{ title: "Granted rate (bit/s/Hz)", x, lines: [{ y, name: "bit/s/Hz:", colour: ACCENT }] }],
  };
}

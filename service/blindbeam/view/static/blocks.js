// Who got which blocks: a column for each slot, and in it a stripe for each user who shares those blocks.

import { INK, axis, clear, draw, label, plain } from "./charts.js";
import { colourOf } from "./colours.js";
import { blocks, byId, count, setText } from "./text.js";

const chart = byId("blocks-chart");
const MOST_STRIPES = 1200;
const SLOT_PIXELS = 52;
const SLOT_WIDTH = 0.88;
const LETTER_PIXELS = { high: 9, wide: 7 };
const PLOT_PIXELS = 280; // the least height of the band

export function showBlocks({ cell, plans }, selected, onSelect) {
  byId("no-blocks").hidden = plans.length > 0;
  if (!plans.length) {
    setText(byId("blocks-about"), "");
    return clear(chart);
  }
  const shown = newest(plans, Math.floor(chart.parentElement.clientWidth / SLOT_PIXELS));
  const stripes = shown.flatMap(stripesOf);
  const again = stripes.filter((stripe) => stripe.transmission > 1);
  setText(
    byId("blocks-about"),
    `The last ${shown.length > 1 ? count(shown.length, "plan") : "plan"}. ` +
      "Stripes side by side are users who share those blocks. The selected user's are darker. " +
      "A dot is a retransmission.",
  );

  const slotPixels = (chart.parentElement.clientWidth - 90) / shown.length;
  const nameOf = ({ user, width, size }) => {
    const [wide, high] = [width * slotPixels, (size / cell.resource_blocks) * PLOT_PIXELS];
    const fits = wide >= LETTER_PIXELS.high && high >= (Math.min(user.length, 12) + 2) * LETTER_PIXELS.wide;
    return fits ? label(user) : "";
  };
  const column = (read) => stripes.map(read);
  const bars = {
    type: "bar",
    x: column((stripe) => stripe.x),
    width: column((stripe) => stripe.width),
    base: column((stripe) => stripe.rb - 0.5),
    y: column((stripe) => stripe.size),
    text: column(nameOf),
    textposition: "inside",
    textangle: -90,
    insidetextanchor: "middle",
    constraintext: "none",
    textfont: { size: 10, color: column(({ user }) => (user === selected ? "white" : INK)) },
    customdata: stripes,
    hovertext: column((stripe) => stripe.about),
    hoverinfo: "text",
    marker: {
      color: column(({ user }) => colourOf(user, user === selected ? 1 : 0.42)),
      line: { color: "white", width: 0.5 },
    },
  };
  const dots = {
    mode: "markers",
    x: again.map((stripe) => stripe.x),
    y: again.map((stripe) => stripe.rb - 0.5 + Math.min(stripe.size / 2, cell.resource_blocks / 50)),
    hoverinfo: "skip",
    marker: { color: INK, size: 5, line: { color: "white", width: 1 } },
  };
  const every = Math.ceil(String(shown.at(-1).slot).length / 3);
  const ticks = shown.map((_, at) => at).filter((at) => (shown.length - 1 - at) % every === 0);
  const layout = {
    barmode: "overlay",
    xaxis: axis("Slot", {
      range: [-0.5, shown.length - 0.5],
      tickvals: ticks,
      ticktext: ticks.map((at) => plain(shown[at].slot)),
      tickangle: 0,
      showgrid: false,
    }),
    yaxis: axis("Resource block", { range: [-0.5, cell.resource_blocks - 0.5] }),
    uirevision: cell.cell_id,
  };
  draw(chart, [bars, dots], layout, ({ user }) => onSelect(user));
}

/** As many of the last plans as there is room for, and at least one. */
function newest(plans, most) {
  let stripes = 0;
  const fitting = plans
    .slice(-most)
    .reverse()
    .filter((plan, at) => (stripes += plan.users.length) <= MOST_STRIPES || !at);
  return fitting.reverse();
}

function stripesOf(plan, column) {
  let end = 0;
  return plan.grants.flatMap((grants, allocation) => {
    const [rb, size, start] = [plan.first_rb[allocation], plan.num_rbs[allocation], end];
    end += grants;
    const where = `slot ${plain(plan.slot)}, ${blocks(rb, size)}`;
    const width = SLOT_WIDTH / grants;
    return plan.users.slice(start, end).map((user, place) => {
      const [mcs, layers, transmission] = [plan.mcs, plan.layers, plan.transmission].map((all) => all[start + place]);
      const link = `MCS ${mcs}, ${count(layers, "layer")}, transmission ${transmission}`;
      const x = column - SLOT_WIDTH / 2 + (place + 0.5) * width;
      return { user, rb, size, x, width, transmission, about: `${plain(user)}<br>${where}<br>${link}` };
    });
  });
}

// The beams of one allocation, above the directions of its users' paths.

import { axesOf } from "./cell.js";
import { DIRECTIONS, INK, axis, clear, directionAxis, draw, label, markerSize, plain } from "./charts.js";
import { colourOf } from "./colours.js";
import { blocks, byId, count, percent, setText, whole } from "./text.js";

const chart = byId("beams-chart");
const MOST_NAMED = 16;
const SPARED = "#7b8794";

export function showBeams({ cell, count: planned, beams, beamsUser, paths }, selected, onSelect) {
  byId("beam-controls").hidden = !planned;
  byId("axis").hidden = axesOf(cell).length < 2;
  byId("rb").max = cell.resource_blocks - 1;
  byId("no-beams").hidden = Boolean(beams);
  if (!beams) {
    const idle =
      "The latest plan sends nothing here. Beams appear once a user with a fresh sounding has data waiting.";
    setText(
      byId("no-beams"),
      planned ? idle : "Beams appear with the first call of POST /slot.",
    );
    setText(byId("beams-about"), "");
    return clear(chart);
  }
  const drawn = beams.spared.filter((one) => one.paths);
  setText(byId("beams-about"), about(beams, beamsUser, drawn.length));

  const lobes = beams.users.map((user, at) => ({
    ...lobe(beams.private[at], plain(user)),
    customdata: beams.private[at].map(() => ({ user })),
    line: { color: colourOf(user), width: user === selected ? 3 : 1.3 },
    fill: "tozeroy",
    fillcolor: colourOf(user, user === selected ? 0.3 : 0.08),
  }));
  if (beams.common)
    lobes.push({ ...lobe(beams.common, "common stream"), line: { color: INK, width: 1.5, dash: "dash" } });
  const listed = [
    ...beams.users.map((user) => ({ user, name: label(user), own: paths.get(user), colour: colourOf(user) })),
    ...drawn.map(({ user_id, leak_db, paths: own }) => ({
      name: `${label(user_id)}, ${whole(leak_db)} dB`,
      about: `${plain(user_id)} of another cell`,
      own,
      colour: SPARED,
    })),
  ];
  const rows = listed.map((_, at) => at).filter((at) => at % Math.ceil(listed.length / MOST_NAMED) === 0);
  const split = Math.min(0.6, 0.08 + 0.05 * listed.length);
  const layout = {
    xaxis: directionAxis(beams.axis, { anchor: "y2" }),
    yaxis: axis("Gain<br>(× one antenna)", {
      domain: [split + 0.04, 1],
      rangemode: "tozero",
      fixedrange: true,
    }),
    yaxis2: axis("Paths", {
      domain: [0, split],
      range: [listed.length - 0.4, -0.6],
      tickvals: rows,
      ticktext: rows.map((at) => listed[at].name),
      tickfont: { size: 10 },
      fixedrange: true,
    }),
    uirevision: beams.axis,
  };
  draw(chart, [...lobes, directions(beams.axis, listed)], layout, ({ user }) => user && onSelect(user));
}

function about(beams, user, greyRows) {
  const { slot, first_rb, num_rbs, users, common, spared } = beams;
  const share = common
    ? `The common stream (dashed) has ${percent(beams.common_power)} of the power and ${percent(beams.common_bits)} of the bits.`
    : "The common stream is off (0% of the power).";
  const what =
    slot === null
      ? `“${user}” has had no grant of late. This set is ready for it, with ${count(users.length, "user")}.`
      : `Slot ${slot}, ${blocks(first_rb, num_rbs)}, ${count(users.length, "user")}. ${share}`;
  const lacking = user && !users.includes(user) ? `“${user}” has no beam now. ` : "";
  const some = greyRows < spared.length ? `the ${greyRows} strongest of the ${whole(spared.length)}` : "the";
  const grey = ` Grey rows are ${some} other cells' users whom this cell spares, with the leak to each.`;
  return lacking + what + (greyRows ? grey : "");
}

function lobe(gains, name) {
  const hovertemplate = `${name}<br>gain %{y:.2f} at %{x:.1f}°<extra></extra>`;
  return { mode: "lines", x0: -90, dx: 180 / (gains.length - 1), y: gains, hovertemplate };
}

/** A row of dots for each user. */
function directions(along, listed) {
  const dots = listed.flatMap(({ own, ...whose }, row) =>
    own ? DIRECTIONS[along].of(own).map((degrees, at) => ({ ...whose, row, degrees, db: own.powers_db[at] })) : [],
  );
  return {
    mode: "markers",
    yaxis: "y2",
    x: dots.map((dot) => dot.degrees),
    y: dots.map((dot) => dot.row),
    customdata: dots,
    hovertext: dots.map(
      (dot) => `${dot.about ?? plain(dot.user)}: a path at ${dot.degrees.toFixed(1)}°, ${dot.db.toFixed(1)} dB`,
    ),
    hoverinfo: "text",
    marker: {
      color: dots.map((dot) => dot.colour),
      size: dots.map((dot) => markerSize(dot.db, listed.length > MOST_NAMED ? 6 : 13)),
      opacity: 0.75,
      line: { width: 0 },
    },
  };
}

// Each slice's shares as they are set, beside what it has had of late.

import { slotSeconds } from "./cell.js";
import { gained } from "./counters.js";
import { byId, digits, element, percent, setText, whole } from "./text.js";

const WINDOW = 200; // slots
const UNLIMITED = { dedicated: 0, min: 0, max: 1 };

export function showSlices({ cell, history }) {
  const given = new Map(Object.entries(cell?.slices ?? {}));
  byId("slices").hidden = !given.size;
  if (!given.size) return;
  const all = [...new Set([...given.keys(), "default"])].map((name) => ({ name, ...(given.get(name) ?? UNLIMITED) }));
  const underTheseShares = ({ slices }) =>
    slices.length === all.length &&
    all.every((set) => slices.some((one) => Object.entries(set).every(([field, value]) => one[field] === value)));
  const gains = all.map(({ name }) => {
    const pick = (tally) => underTheseShares(tally) && tally.slices.find((one) => one.name === name);
    return gained(history, history.length - 1, WINDOW, pick);
  });
  const slots = gains.at(-1)?.slots;
  setText(
    byId("slices-about"),
    slots
      ? `Shares of the resource blocks: as set, and as used in the last ${whole(slots)} slots.`
      : "Shares of the resource blocks, as set. Their use shows once this page has seen slots pass under them.",
  );
  const rows = all.map(({ name, dedicated, min, max }, at) => {
    const perSlot = (counter) => gains[at][counter] / gains[at].slots;
    const used = () => percent(perSlot("used_prbs") / cell.resource_blocks);
    const mbps = () => digits((8e-6 * perSlot("delivered_bytes")) / slotSeconds(cell));
    const measured = gains[at] ? [used(), mbps()] : ["–", "–"];
    const texts = [name, ...[dedicated, min, max].map((share) => percent(share)), ...measured];
    return element("tr", ...texts.map((text) => element("td", text)));
  });
  byId("slice-rows").replaceChildren(...rows);
}

// Each slice's shares as they are set, beside what it has had of late.

import { slotSeconds } from "./cell.js";
import { byId, digits, element, percent, setText, whole } from "./text.js";

const WINDOW = 200; // slots
const UNLIMITED = { dedicated: 0, min: 0, max: 1 };

export function showSlices({ cell, history }) {
  const given = new Map(Object.entries(cell?.slices ?? {}));
  byId("slices").hidden = !given.size;
  if (!given.size) return;
  const now = history.at(-1)?.tally;
  const before = history.findLast(({ tally }) => tally.slots <= now.slots - WINDOW)?.tally;
  const slots = (now?.slots ?? 0) - (before?.slots ?? 0);
  const since = (name, counter) => {
    const [first, last] = [before, now].map((tally) => tally?.slices.find((one) => one.name === name)?.[counter] ?? 0);
    return Math.max(last - first, 0) / slots;
  };
  setText(
    byId("slices-about"),
    `Shares of the resource blocks: as set, and as used${slots ? ` in the last ${whole(slots)} slots` : ""}.`,
  );
  const rows = [...new Set([...given.keys(), "default"])].map((name) => {
    const { dedicated, min, max } = given.get(name) ?? UNLIMITED;
    const used = since(name, "used_prbs") / cell.resource_blocks;
    const mbps = (8e-6 * since(name, "delivered_bytes")) / slotSeconds(cell);
    const measured = slots ? [percent(used), digits(mbps)] : ["–", "–"];
    const texts = [name, ...[dedicated, min, max].map((share) => percent(share)), ...measured];
    return element("tr", ...texts.map((text) => element("td", text)));
  });
  byId("slice-rows").replaceChildren(...rows);
}

// The choice of cell, and what the chosen one is.

import { byId, count, digits, setList, setText } from "./text.js";

const choice = byId("cell");

export const panelOf = (cell) => cell.array ?? { columns: cell.antennas, rows: 1, polarizations: 1 };

/** The directions that the cell's array can tell apart. */
export function axesOf(cell) {
  const { columns, rows } = panelOf(cell);
  return [...(columns > 1 ? ["angle"] : []), ...(rows > 1 ? ["elevation"] : [])];
}

/** A slot's length on the air in NR: 1 ms with blocks of twelve 15 kHz subcarriers, and less in proportion. */
export const slotSeconds = (cell) => 180 / cell.rb_spacing_hz;

export function showCells(cells, chosen) {
  byId("cell-choice").hidden = !cells.length;
  if (cells.map((cell) => cell.cell_id).join() !== [...choice.options].map((option) => option.value).join()) {
    choice.replaceChildren(...cells.map((cell) => new Option("", cell.cell_id)));
  }
  cells.forEach((cell, at) => setText(choice.options[at], `${cell.cell_id} (${count(cell.users, "user")})`));
  if (choice.value !== chosen) choice.value = chosen;
}

export function showCell(cell) {
  const { columns, rows, polarizations } = panelOf(cell);
  const shape = `${count(columns, "column")}, ${count(rows, "row")} and ${count(polarizations, "polarisation")}`;
  setText(
    byId("cell-about"),
    `${cell.antennas} antennas in ${cell.array ? shape : "one row"}. ` +
      `Uplink at ${digits(cell.ul_carrier_hz / 1e9, 5)} GHz, downlink at ${digits(cell.dl_carrier_hz / 1e9, 5)} GHz, ` +
      `with ${count(cell.resource_blocks, "resource block")} of ${digits(cell.rb_spacing_hz / 1e3, 4)} kHz.`,
  );
  setList(byId("cell-warnings"), cell.warnings);
}

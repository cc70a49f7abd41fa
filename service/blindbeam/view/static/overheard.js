// The other cells' users whom this one overhears, and whether its beams spare them.

import { compare } from "./feed.js";
import { byId, duration, element, setText, whole } from "./text.js";

const rows = byId("overheard-rows");

export function showOverheard({ cluster, beams }, onChoose) {
  const users = (cluster?.overheard ?? []).toSorted((a, b) => compare(a.user_id, b.user_id));
  const leaks = new Map(beams?.spared.map((one) => [one.user_id, `${whole(one.leak_db)} dB`]));
  byId("overheard").hidden = !users.length;
  while (rows.children.length > users.length) rows.lastChild.remove();
  while (rows.children.length < users.length) {
    const cells = Array.from({ length: 4 }, () => element("td"));
    rows.append(element("tr", element("td", element("button")), ...cells));
  }
  users.forEach(({ user_id, served_by, age_s, status }, at) => {
    const row = rows.children[at];
    const [name, ...cells] = row.cells;
    const texts = [served_by, `${duration(age_s)} ago`, status === "spared" ? "yes" : `no, ${status}`];
    setText(name.firstChild, user_id);
    [...texts, leaks.get(user_id) ?? "–"].forEach((text, column) => setText(cells[column], text));
    cells[2].classList.toggle("flagged", status !== "spared");
    row.onclick = () => onChoose({ cell_id: served_by, user_id });
  });
}

// The table of users. It holds every id, and searches and pages here, so the service is asked about one page only.

import { colourOf } from "./colours.js";
import { byId, duration, element, setText, whole } from "./text.js";

const PAGE = 12;
const [search, onlyWarned, rows] = ["search", "only-warned", "user-rows"].map(byId);

export class UserTable {
  #roster = { users: [], warned: [] };
  #page = 0;

  constructor(onSelect, onTurn) {
    const turn = (page) => {
      this.#page = page;
      onTurn();
    };
    search.oninput = onlyWarned.onchange = () => turn(0);
    byId("previous").onclick = () => turn(this.#page - 1);
    byId("next").onclick = () => turn(this.#page + 1);
    rows.onclick = (event) => onSelect(event.target.closest("tr").dataset.user);
  }

  /** The ids on the current page. */
  pageOf(roster) {
    this.#roster = roster;
    const matching = this.#matching();
    this.#page = Math.max(0, Math.min(this.#page, Math.ceil(matching.length / PAGE) - 1));
    return matching.slice(this.#page * PAGE, (this.#page + 1) * PAGE);
  }

  show(roster, statuses, selected, maxAgeS) {
    const ids = this.pageOf(roster);
    const [first, total] = [this.#page * PAGE, this.#matching().length];
    byId("no-users").hidden = roster.users.length > 0;
    byId("user-list").hidden = !roster.users.length;
    setText(byId("user-count"), whole(roster.users.length));
    setText(byId("warned-count"), `${whole(roster.warned.length)} with warnings`);
    setText(
      byId("page-about"),
      total ? `${whole(first + 1)} to ${whole(first + ids.length)} of ${whole(total)}` : "No user matches",
    );
    byId("previous").disabled = !first;
    byId("next").disabled = first + PAGE >= total;
    if (ids.join() !== [...rows.children].map((row) => row.dataset.user).join())
      rows.replaceChildren(...ids.map(newRow));
    for (const row of rows.children) {
      const status = statuses.get(row.dataset.user);
      const [, age, warnings] = row.cells;
      row.setAttribute("aria-current", row.dataset.user === selected);
      if (!status) continue;
      const stale = status.age_s > (maxAgeS ?? Infinity);
      setText(age, `${duration(status.age_s)} ago${stale ? ", stale" : ""}`);
      age.classList.toggle("flagged", stale);
      setText(warnings, status.warnings ? whole(status.warnings) : "–");
      warnings.classList.toggle("flagged", status.warnings > 0);
    }
  }

  #matching() {
    const sought = search.value.trim().toLowerCase();
    const ids = onlyWarned.checked ? this.#roster.warned : this.#roster.users;
    return sought ? ids.filter((id) => id.toLowerCase().includes(sought)) : ids;
  }
}

function newRow(user) {
  const row = element("tr", element("td", element("button", user)), element("td"), element("td"));
  row.dataset.user = user;
  row.style.setProperty("--colour", colourOf(user));
  return row;
}

// What the page knows of one cell. Each update asks only for what is shown and has changed, in small
// requests, one after another, so that the service's slots pass between them.

import { get } from "./api.js";
import { colourOf } from "./colours.js";
import { wentBack } from "./counters.js";

const SLOW_MS = 5000;
const MANY_USERS = 256;
const KEPT_PLANS = 32;
const KEPT_HISTORY = 180;
const KEPT_PATHS = 256;
const PATHS_AT_ONCE = 4;
const PATHS_AN_UPDATE = 16;
export const { compare } = new Intl.Collator("en", { numeric: true });

export class Feed {
  cell = null;
  cluster = null;
  roster = { users: [], warned: [] };
  statuses = new Map();
  /** By user, those fetched longest ago first. */
  paths = new Map();
  /** How many plans the cell has made, and the last of them with no gaps. */
  count = 0;
  plans = [];
  beams = null;
  /** The user whose beams those were asked to be, if any. */
  beamsUser = null;
  /** For each update that brought slots: the tally then, and those slots' plans. */
  history = [];
  /** Why the history last started again, if it has. */
  restarted = "";

  #cellDue = 0;
  #rosterDue = 0;
  #rosterTag = null;
  #beamsFor = "";
  #counts = "";
  #band = "";

  constructor(cellId) {
    this.cellId = cellId;
  }

  #get(path, query) {
    return get(`view/${path}`, { cell_id: this.cellId, ...query });
  }

  async updateCell() {
    if (performance.now() < this.#cellDue) return;
    const cell = await get(`cells/${encodeURIComponent(this.cellId)}`);
    if (JSON.stringify(cell) !== JSON.stringify(this.cell)) this.cell = cell;
    const cluster = cell.cluster ? await this.#get("cluster") : null;
    if (JSON.stringify(cluster) !== JSON.stringify(this.cluster)) this.cluster = cluster;
    this.#cellDue = performance.now() + SLOW_MS;
  }

  async updateRoster() {
    if (performance.now() < this.#rosterDue) return;
    const { tag, users, warned } = await this.#get("roster", { unless: this.#rosterTag });
    this.#rosterDue = performance.now() + SLOW_MS;
    if (!users) return;
    this.#rosterTag = tag;
    const flagged = new Set(warned);
    users.sort(compare).forEach((user) => colourOf(user));
    this.roster = { users, warned: users.filter((user) => flagged.has(user)) };
    this.#cellDue = 0; // A new geometry drops the users.
  }

  /** The ages of the users that are `listed`, and the paths of those that are `drawn`, the foremost first. */
  async updateUsers(listed, drawn) {
    const asked = [...new Set([...drawn, ...listed])];
    const { user_count, warned_count, users } = await this.#get("users", { users: asked.join() });
    this.statuses = new Map(users.map((status) => [status.user_id, status]));
    const counts = `${user_count} ${warned_count}`;
    const changed =
      counts !== this.#counts || asked.some((user) => !this.statuses.has(user) && this.roster.users.includes(user));
    if (changed) this.#rosterDue -= user_count > MANY_USERS ? SLOW_MS / 2 : SLOW_MS;
    this.#counts = counts;

    for (const user of asked) if (!this.statuses.has(user)) this.paths.delete(user);
    const order = [...this.paths.keys()];
    const wait = (user) => (user === drawn[0] ? -2 : order.indexOf(user));
    const due = [...new Set(drawn)]
      .filter((user) => this.statuses.get(user)?.revision !== this.paths.get(user)?.revision)
      .sort((a, b) => wait(a) - wait(b))
      .slice(0, PATHS_AN_UPDATE);
    while (due.length) {
      for (const paths of (await this.#get("paths", { users: due.splice(0, PATHS_AT_ONCE).join() })).users) {
        this.paths.delete(paths.user_id);
        this.paths.set(paths.user_id, paths);
      }
    }
    for (const user of [...this.paths.keys()].slice(0, -KEPT_PATHS)) this.paths.delete(user);
  }

  /** The plans since the last update, the counters of some `users`, and the beams that `choice` names. */
  async updatePlans(choice, users) {
    const { count, tally, plans } = await this.#fetchPlans(choice, users);
    const band = `${this.cell.resource_blocks} ${this.cell.rb_spacing_hz}`;
    const before = this.history.at(-1)?.tally;
    const reset = before && tally && (tally.epoch !== before.epoch || wentBack(before, tally));
    if (this.count && (count < this.count || reset || band !== this.#band)) {
      const cause = band === this.#band ? "The scheduler was reset" : "The cell's band changed";
      this.restarted = `${cause}, so the curves began again.`;
      Object.assign(this, { count: 0, plans: [], beams: null, history: [] });
      return this.updatePlans(choice, users);
    }
    this.#band = band;
    const added = count - this.count;
    if (added && plans.length) {
      const fresh = plans.slice(-added);
      this.plans = (fresh.length < added ? fresh : [...this.plans, ...fresh]).slice(-KEPT_PLANS);
      this.count = count;
      this.history = [...this.history, { tally, plans: fresh }].slice(-KEPT_HISTORY);
    } else if (before && !added && JSON.stringify(tally) !== JSON.stringify(before)) {
      this.history = this.history.with(-1, { ...this.history.at(-1), tally }); // of other users
    }
    if (before && sharesOf(before) !== sharesOf(tally)) this.#cellDue = 0;
  }

  /** Only the beams, and only if `choice` names others. The plans and the curves stay as they are. */
  async updateBeams(choice) {
    if (JSON.stringify(choice) !== this.#beamsFor) await this.#fetchPlans(choice, []);
  }

  async #fetchPlans(choice, users) {
    const beamsFor = JSON.stringify(choice);
    const after = Math.max(0, this.count - (beamsFor === this.#beamsFor ? 0 : 1));
    const answer = await this.#get("plans", { ...choice, users: users.join(), after });
    this.#beamsFor = beamsFor;
    if (answer.plans.length) [this.beams, this.beamsUser] = [answer.beams, choice.rb ? null : choice.user_id];
    return answer;
  }
}

const sharesOf = ({ slices }) => slices.map(({ name, dedicated, min, max }) => [name, dedicated, min, max]).join();

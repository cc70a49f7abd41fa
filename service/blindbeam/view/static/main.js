// Joins the parts: what is selected, one update after another, and the key.

import { forgetKey, get, hasKey, setKey } from "./api.js";
import { showBeams } from "./beams.js";
import { showBlocks } from "./blocks.js";
import { showCell, showCells } from "./cell.js";
import { showCluster } from "./cluster.js";
import { DropZone } from "./drop.js";
import { Feed } from "./feed.js";
import { showLink } from "./link.js";
import { showFailure, showNotice } from "./notice.js";
import { showOverheard } from "./overheard.js";
import { showPaths } from "./paths.js";
import { Poller } from "./poller.js";
import { Selection } from "./selection.js";
import { byId, setText } from "./text.js";
import { showSlices } from "./slices.js";
import { showTrends } from "./trends.js";
import { UserTable } from "./users.js";

const CELLS_MS = 5000;
const main = document.querySelector("main");
const address = new URLSearchParams(location.search);
const chosen = { cell_id: address.get("cell_id") || null, user_id: address.get("user_id") || null };

const poller = new Poller(update);
const table = new UserTable(selectUser, () => poller.now());
const dropZone = new DropZone(() => feed?.cellId);
const drawnFrom = new Map();
let feed = null;
let cells = [];
let cellsDue = 0;
let ready = false;
let selection = null;

function choose(choice) {
  const given = Object.entries(Object.assign(chosen, choice)).filter(([, value]) => value);
  history.replaceState(null, "", `?${new URLSearchParams(given)}`);
  poller.now();
}

function selectUser(user) {
  choose({ cell_id: feed.cellId, user_id: user });
}

function selectCell(cell) {
  choose({ cell_id: cell, user_id: null });
}

async function update() {
  try {
    if (performance.now() >= cellsDue) {
      cells = (await get("view/cells")).cells;
      cellsDue = performance.now() + (cells.some((cell) => cell.users) ? CELLS_MS : 0);
    }
    byId("key-form").hidden = true;
    const found = await updateCell();
    ready ||= Boolean(await get("readyz"));
    if (found) showNotice(null);
    main.classList.remove("outdated");
    showStatus(poller.paused ? "Paused" : "Live");
  } catch (error) {
    [ready, cellsDue] = [false, 0];
    if (error.status === 401) return askForKey();
    if (error.status !== 404 || main.classList.contains("outdated")) showFailure(error); // One 404: the cell has just gone.
    main.classList.toggle("outdated", error.status !== 409);
    showStatus("Waiting");
  }
}

/** Bring the chosen cell up to date, and return whether there is one. */
async function updateCell() {
  const cellId = chosen.cell_id ?? busiest();
  showCells(cells, cellId);
  if (!cells.some((cell) => cell.cell_id === cellId)) {
    [feed, cellsDue, main.hidden] = [null, 0, true];
    const advice = `${cells.length ? "Choose another above, or create" : "Create"} one with PUT /cells/${cellId ?? "NAME"}.`;
    showNotice(cellId ? `There is no cell “${cellId}”.` : "There are no cells.", advice);
    return false;
  }
  if (feed?.cellId !== cellId) {
    [feed, selection] = [new Feed(cellId), new Selection()];
    document.title = `${cellId} · blindbeam`;
    byId("rb").value = "";
    dropZone.read();
  }
  await feed.updateRoster();
  await feed.updateCell();
  const user = selection.update(chosen.user_id, feed.roster.users);
  const [selected, listed] = [user ? [user] : [], table.pageOf(feed.roster)];
  const rb = byId("rb").validity.valid ? byId("rb").value : "";
  const choice = { user_id: chosen.user_id && user, rb, axis: byId("axis").value };
  const planned =
    poller.paused && feed.count
      ? feed.updateBeams(choice)
      : feed.updatePlans(choice, [...new Set([...selected, ...listed])]);
  let unreadable = null; // A scheduler's record that cannot be read should not hide the users.
  await planned.catch((error) => (unreadable = error));
  await feed.updateUsers(listed, [...selected, ...(feed.beams?.users ?? [])]);
  show(user);
  if (unreadable) throw unreadable;
  return true;
}

/** With no cell chosen: the one on show while it has users, or else the one with most. */
function busiest() {
  const present = cells.find((cell) => cell.cell_id === feed?.cellId && cell.users);
  return (present ?? cells.toSorted((a, b) => b.users - a.users)[0])?.cell_id;
}

function show(user) {
  const { cell, paths, plans, beams, history, cluster } = feed;
  main.hidden = false;
  showCell(cell);
  table.show(feed.roster, feed.statuses, user, cell.max_age_s);
  selection.show(cluster);
  const beamPaths = (beams?.users ?? []).map((id) => paths.get(id));
  ifChanged(showPaths, [cell, paths.get(user)], cell, paths.get(user));
  ifChanged(showBeams, [cell, feed.count > 0, beams, user, ...beamPaths], feed, user, selectUser);
  ifChanged(showBlocks, [cell, plans, user, main.clientWidth], feed, user, selectUser);
  ifChanged(showLink, [cell, history, user], feed, user);
  ifChanged(showTrends, [cell, plans], feed);
  ifChanged(showSlices, [cell, history], feed);
  ifChanged(showCluster, [cell, cluster], feed, selectCell);
  ifChanged(showOverheard, [cluster, beams], feed, choose);
}

/** Draw a part only if something that it is made from is new. */
function ifChanged(part, madeFrom, ...parameters) {
  const before = drawnFrom.get(part);
  if (before?.length !== madeFrom.length || madeFrom.some((one, at) => one !== before[at]))
    part(...parameters);
  drawnFrom.set(part, madeFrom);
}

function showStatus(state) {
  byId("status").dataset.state = state;
  setText(byId("status"), state);
}

function askForKey() {
  if (cells.length) return location.reload(); // The key has changed: nothing that was fetched may stay.
  byId("key-refused").hidden = !hasKey();
  forgetKey();
  poller.paused = true;
  showNotice(null);
  showStatus("Locked");
  byId("key-form").hidden = false;
  byId("key").focus();
}

function setPaused(paused) {
  poller.paused = paused;
  setText(byId("pause"), paused ? "Resume" : "Pause");
  if (paused) showStatus("Paused");
  else poller.now();
}

byId("key-form").onsubmit = (event) => {
  event.preventDefault();
  setKey(byId("key").value);
  byId("key").value = "";
  setPaused(false);
};
byId("pause").onclick = () => setPaused(!poller.paused);
byId("cell").onchange = (event) => selectCell(event.target.value);
byId("rb").oninput = byId("axis").onchange = () => poller.now();

if (window.Plotly) poller.now();
else showNotice("The charts did not load.", "Reload this page. The service needs the Python package plotly.");

// The place to drop a sounding file, and the picture of how it was read.

import { post } from "./api.js";
import { ACCENT, DIRECTIONS, axis, colourBar, directionAxis, draw } from "./charts.js";
import { delayRange, nanoseconds, pathTrace } from "./paths.js";
import { byId, count, digits, element, fixed, setList, setText, whole } from "./text.js";

const MOST_BYTES = 32 * 2 ** 20;
const [zone, picker, options] = ["drop-zone", "file", "options"].map(byId);

export class DropZone {
  #file = null;
  #turn = 0;
  #cellId;

  /** `cellId()` names the cell in which to read a file. */
  constructor(cellId) {
    this.#cellId = cellId;
    picker.onchange = () => {
      this.#take(picker.files[0]);
      picker.value = ""; // so that the same file can be chosen again once it is mended
    };
    options.onchange = () => this.read();
    // Anywhere on the page, since a browser would otherwise leave it to open the file.
    document.ondragover = (event) => {
      event.preventDefault();
      zone.classList.add("ready");
    };
    document.ondragleave = () => zone.classList.remove("ready");
    document.ondrop = (event) => {
      event.preventDefault();
      zone.classList.remove("ready");
      this.#take(event.dataTransfer.files[0]);
    };
  }

  async #take(file) {
    if (!file) return;
    this.#file = file;
    setText(byId("file-name"), file.name);
    await this.read();
    byId("drop").scrollIntoView({ block: "nearest" });
  }

  /** Read the last file again, in the present cell and with the present options. */
  async read() {
    if (!this.#file) return;
    const turn = ++this.#turn;
    setText(byId("drop-about"), "Reading…");
    try {
      if (this.#file.size > MOST_BYTES)
        throw new Error("the file is over 32 MiB; save one user's sounding by itself");
      const body = await this.#file.arrayBuffer().catch(() => {
        throw new Error("the file cannot be opened, or has changed; drop it again");
      });
      const given = [...new FormData(options)].map(([name, value]) => [name, value.trim()]);
      const reading = await post(
        "view/sounding",
        { cell_id: this.#cellId(), ...Object.fromEntries(given) },
        body,
      );
      if (turn === this.#turn) showReading(reading);
    } catch (error) {
      if (turn !== this.#turn) return;
      byId("drop-result").hidden = true;
      setText(byId("drop-about"), "The file was not read.");
      setList(byId("drop-warnings"), [error.message]);
      if (error.status === 422) options.parentElement.open = true;
    }
  }
}

function showReading(reading) {
  const { paths, spectrum, axes } = reading;
  const found = paths.delays_s.length
    ? `It has ${count(paths.delays_s.length, "path")}, circled on its spectrum, at an SNR of ${whole(paths.snr_db)} dB.`
    : "No path stands out from the noise, so POST /sounding would store nothing.";
  setText(
    byId("drop-about"),
    `In cell ${reading.cell_id}, the array [${reading.shape.join(", ")}] was read as ` +
      `${count(reading.pilot_levels_db.length, "pilot")} ${digits(reading.pilot_spacing_hz / 1e3, 4)} kHz apart, ` +
      `${count(reading.ports, "port")} and ${count(reading.antenna_levels_db.length, "antenna")}. ${found}`,
  );
  setList(byId("drop-warnings"), paths.warnings);
  byId("drop-result").hidden = false;

  const delays = nanoseconds(spectrum.delays_s);
  const resolution = 1e9 / (reading.pilot_spacing_hz * reading.pilot_levels_db.length);
  const [first, last] = paths.delays_s.length ? delayRange(paths, 8 * resolution) : [-Infinity, Infinity];
  const map = {
    type: "heatmap",
    x: delays,
    y0: -90,
    dy: 180 / (spectrum.levels_db.length - 1),
    z: spectrum.levels_db,
    zmin: -40,
    zmax: 0,
    colorscale: "Viridis",
    colorbar: colourBar("Power (dB from the peak)"),
    hovertemplate: "%{x:.0f} ns, %{y:.0f}°: %{z} dB<extra></extra>",
  };
  const rings = pathTrace(paths, axes, { color: "rgba(0, 0, 0, 0)", line: { color: "#ff4b3e", width: 2 } });
  draw(byId("spectrum-chart"), [map, rings], {
    xaxis: axis("Delay (ns)", { range: [Math.max(first, delays[0]), Math.min(last, delays.at(-1))] }),
    yaxis: directionAxis(axes[0]),
  });

  const line = {
    mode: "lines",
    line: { color: ACCENT, width: 1.5, shape: "hvh" },
    hovertemplate: "%{x}: %{y} dB<extra></extra>",
  };
  const level = (levels, more) => axis("Power (dB)", { range: [Math.min(-10, ...levels) - 2, 2], ...more });
  draw(
    byId("levels-chart"),
    [
      { ...line, y: reading.pilot_levels_db },
      { ...line, y: reading.antenna_levels_db, xaxis: "x2", yaxis: "y2" },
    ],
    {
      xaxis: axis("Pilot, from the lowest frequency"),
      yaxis: level(reading.pilot_levels_db, { domain: [0.6, 1] }),
      xaxis2: axis("Antenna", { anchor: "y2" }),
      yaxis2: level(reading.antenna_levels_db, { domain: [0, 0.4], anchor: "x2" }),
    },
  );

  const columns = [
    ["Delay (ns)", nanoseconds(paths.delays_s)],
    ...axes.map((name) => [name === "angle" ? "Angle (°)" : "Elevation (°)", DIRECTIONS[name].of(paths)]),
    ["Power (dB)", paths.powers_db],
  ];
  const rowOf = (_, at) => element("tr", ...columns.map(([, values]) => element("td", fixed(values[at]))));
  byId("path-head").replaceChildren(...columns.map(([title]) => element("th", title)));
  byId("path-rows").replaceChildren(...paths.delays_s.map(rowOf));
}

// Runs the page's update once a second: never two at once, and not at all while paused or out of sight.

const INTERVAL_MS = 1000;

export class Poller {
  paused = false;
  #update;
  #timer = 0;
  #running = false;
  #again = false;

  constructor(update) {
    this.#update = update;
    document.addEventListener("visibilitychange", () => this.#tick());
  }

  /** Update at once, even while paused, because someone has asked to see something else. */
  async now() {
    this.#again = true;
    if (this.#running) return;
    this.#running = true;
    clearTimeout(this.#timer);
    while (this.#again) {
      this.#again = false;
      await this.#update();
    }
    this.#running = false;
    this.#timer = setTimeout(() => this.#tick(), INTERVAL_MS);
  }

  #tick() {
    if (!this.paused && !document.hidden) this.now();
  }
}

// Which user is on show. It never becomes another without a word.

import { byId, setText } from "./text.js";

export class Selection {
  #user = null;
  #missing = null;

  /** The user who was `chosen`, or null while it is away. With no choice, any that stays for as long as it can. */
  update(chosen, users) {
    const wanted = chosen ?? this.#user;
    if (users.includes(wanted)) {
      this.#user = wanted;
      if (chosen) this.#missing = null;
    } else {
      this.#missing = wanted ?? this.#missing;
      this.#user = chosen ? null : (users[0] ?? null);
    }
    if (users.includes(this.#missing)) this.#missing = null;
    return this.#user;
  }

  show(cluster) {
    const server = cluster?.overheard.find((one) => one.user_id === this.#missing)?.served_by;
    const where = server ? `is now served by the cell “${server}”` : "is not in this cell now";
    const instead = this.#user ? ` This is “${this.#user}” instead.` : "";
    byId("user-missing").hidden = !this.#missing;
    setText(byId("user-missing"), this.#missing ? `The user “${this.#missing}” ${where}.${instead}` : "");
  }
}

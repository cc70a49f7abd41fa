// Putting words and numbers on the page. Whatever comes from the service enters as text, never as markup.

export const byId = (id) => document.getElementById(id);

export function element(tag, ...children) {
  const made = document.createElement(tag);
  made.append(...children);
  return made;
}

/** Leaves an unchanged text alone, so that it can be selected and copied while the page updates. */
export function setText(target, text) {
  if (target.textContent !== text) target.textContent = text;
}

export function setList(list, texts) {
  if (list.textContent !== texts.join("")) list.replaceChildren(...texts.map((text) => element("li", text)));
}

export const whole = (value) => (Math.round(value) + 0).toLocaleString("en");
export const digits = (value, most = 3) => value.toLocaleString("en", { maximumSignificantDigits: most });
export const fixed = (value) => (Math.round(value * 10) / 10 + 0).toFixed(1);
export const percent = (share) => `${digits(100 * share, 2)}%`;
export const count = (number, noun) => `${whole(number)} ${noun}${number === 1 ? "" : "s"}`;
export const blocks = (first, number) =>
  number > 1 ? `blocks ${first} to ${first + number - 1}` : `block ${first}`;

export function duration(seconds) {
  if (seconds < 10) return `${seconds.toFixed(1)} s`;
  if (seconds < 120) return `${whole(seconds)} s`;
  return seconds < 7200 ? `${whole(seconds / 60)} min` : `${whole(seconds / 3600)} h`;
}

// Rates from the service's counters. They are always taken between two of this page's own readings.

/** Whether a counter is lower than it was, which shows that it has started again. */
export const wentBack = (before, now) => counters(now).some((name) => now[name] < before[name]);

const counters = (reading) => Object.keys(reading).filter((name) => typeof reading[name] === "number");

/**
 * What some counters gained in about so many `slots` before the reading `at`, with the true number of slots.
 *
 * `pick` finds them in a tally. The window stops short of a reading that lacks them or after which they went
 * back, and with no slots left in it the result is null.
 */
export function gained(history, at, slots, pick) {
  const own = (index) => history[index] && pick(history[index].tally);
  const span = (index) => history[at].tally.slots - history[index].tally.slots;
  if (!own(at)) return null;
  let first = at;
  while (span(first) < slots && own(first - 1) && !wentBack(own(first - 1), own(first))) first--;
  if (first === at) return null;
  const gains = counters(own(at)).map((name) => [name, own(at)[name] - own(first)[name]]);
  return { ...Object.fromEntries(gains), slots: span(first) };
}

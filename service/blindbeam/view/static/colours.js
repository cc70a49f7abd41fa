// A colour for each user, kept for as long as the page is open.

const GOLDEN_ANGLE = 137.508;
const LIGHTNESS = [38, 52, 30, 45, 60];
const places = new Map();

/** Users take their colours in the order in which they are first asked for, each far from those before. */
export function colourOf(user, opacity = 1) {
  if (!places.has(user)) places.set(user, places.size);
  const place = places.get(user);
  const hue = Math.round(205 + place * GOLDEN_ANGLE) % 360;
  const darker = hue > 45 && hue < 190 ? 0.8 : 1; // Yellows and greens are pale on white.
  return `hsla(${hue}, 72%, ${Math.round(LIGHTNESS[place % LIGHTNESS.length] * darker)}%, ${opacity})`;
}

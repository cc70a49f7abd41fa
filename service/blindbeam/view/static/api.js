// Calls to the service. URLs are relative, so that the page works under a proxy's prefix.

const KEY = `blindbeam-key:${location.pathname}`;
const TIMEOUT_MS = 10_000;

/** A failed call. Its status is 0 if no answer came. */
export class Problem extends Error {
  constructor(status, detail) {
    super(detail);
    this.status = status;
  }
}

export const hasKey = () => sessionStorage.getItem(KEY) !== null;
export const setKey = (key) => sessionStorage.setItem(KEY, key.trim());
export const forgetKey = () => sessionStorage.removeItem(KEY);

export const get = (path, query) =>
  call(path, query, { cache: "no-store", signal: AbortSignal.timeout(TIMEOUT_MS) });
export const post = (path, query, body) => call(path, query, { method: "POST", body });

async function call(path, query = {}, options) {
  const given = Object.entries(query).filter(([, value]) => (value ?? "") !== "");
  const headers = hasKey() ? { Authorization: `Bearer ${sessionStorage.getItem(KEY)}` } : {};
  let response;
  try {
    response = await fetch(`${path}?${new URLSearchParams(given)}`, { ...options, headers });
    if (response.ok) return await response.json();
  } catch {
    throw new Problem(0, "no answer came");
  }
  const problem = await response.json().catch(() => ({}));
  throw new Problem(response.status, problem.detail ?? `HTTP status ${response.status}`);
}

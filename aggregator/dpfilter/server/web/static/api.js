// Requests to the daemon, with the reader's or the operator's token.

import { element } from "./dom.js";

const PATIENCE = 30_000; // milliseconds

export class Refused extends Error {} // the token is missing or wrong
export class Declined extends Error {} // the daemon answered, with this `status` and its reason as the message

async function get(path, parameters, signal) {
  const token = sessionStorage.getItem("token");
  const headers = token ? { Authorization: `Bearer ${encodeURIComponent(token)}` } : {};
  const query = new URLSearchParams(Object.entries(parameters).filter(([, value]) => value != null));
  const response = await fetch(`${path}?${query}`, { headers, signal });
  if (response.status === 401) throw new Refused();
  if (response.ok) return response;
  const plain = response.headers.get("Content-Type")?.startsWith("text/plain"); // else a proxy's page
  if (!plain) throw new Error(response.statusText);
  throw Object.assign(new Declined((await response.text()).trim()), { status: response.status });
}

// Without a `signal` to cancel it, a request is one that may take long.
export async function json(path, parameters, signal = null) {
  const limit = signal ? AbortSignal.any([signal, AbortSignal.timeout(PATIENCE)]) : AbortSignal.timeout(20 * PATIENCE);
  return (await get(path, parameters, limit)).json();
}

// A plain link could not carry the token.
export async function download(path, parameters, name = path) {
  const href = URL.createObjectURL(await (await get(path, parameters)).blob());
  element("a", { href, download: name }).click();
  URL.revokeObjectURL(href);
}

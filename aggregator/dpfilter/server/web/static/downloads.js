// Buttons that save a CSV file.

import { download } from "./api.js";

const FAILURE_SHOWS = 8000; // milliseconds

// `request` gives the arguments of `download` at the time of the click.
export function offerDownload(button, request) {
  const label = button.textContent;
  let timer = null;
  button.onclick = async () => {
    if (button.ariaBusy) return;
    clearTimeout(timer);
    [button.ariaBusy, button.textContent] = ["true", `${label} (fetching…)`];
    const saved = await download(...request()).then(() => true, () => false);
    [button.ariaBusy, button.textContent] = [null, saved ? label : `${label} (failed; try again)`];
    if (!saved) timer = setTimeout(() => (button.textContent = label), FAILURE_SHOWS);
  };
}

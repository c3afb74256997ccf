// Buttons that save a CSV file.

import { download } from "./api.js";

// `request` gives the arguments of `download` at the time of the click.
export function offerDownload(button, request) {
  const label = button.textContent;
  button.onclick = async () => {
    if (button.ariaBusy) return;
    [button.ariaBusy, button.textContent] = ["true", `${label} (fetching…)`];
    const saved = await download(...request()).then(() => true, () => false);
    [button.ariaBusy, button.textContent] = [null, saved ? label : `${label} (failed; try again)`];
  };
}

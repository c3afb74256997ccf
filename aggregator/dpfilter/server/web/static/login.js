// The form that asks for a token. The token is kept until the tab closes.

import { $ } from "./dom.js";

// Resolves once a token has been typed.
export function askForToken() {
  $("refused").hidden = !sessionStorage.getItem("token");
  sessionStorage.removeItem("token");
  $("main").hidden = true;
  $("login").hidden = false;
  $("token").focus();
  return new Promise((resolve) => {
    $("login").onsubmit = (event) => {
      event.preventDefault();
      sessionStorage.setItem("token", $("token").value.trim());
      $("login").reset();
      $("login").hidden = true;
      resolve();
    };
  });
}

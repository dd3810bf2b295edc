// The light or dark theme. It follows the system's setting unless the operator chooses the other one.

import { byId, show } from "./dom.js";

const STORAGE_KEY = "mirec.theme";
const systemIsDark = matchMedia("(prefers-color-scheme: dark)");

export function startTheme(onChange) {
  const systemTheme = () => (systemIsDark.matches ? "dark" : "light");
  const otherTheme = () => (document.documentElement.dataset.theme === "dark" ? "light" : "dark");
  const apply = () => {
    document.documentElement.dataset.theme = localStorage.getItem(STORAGE_KEY) ?? systemTheme();
    show(byId("theme"), otherTheme() === "dark" ? "Dark theme" : "Light theme");
    onChange();
  };
  byId("theme").onclick = () => {
    // Choosing the system's current theme clears the preference, so the page follows the system again.
    if (otherTheme() === systemTheme()) localStorage.removeItem(STORAGE_KEY);
    else localStorage.setItem(STORAGE_KEY, otherTheme());
    apply();
  };
  systemIsDark.onchange = apply;
  apply();
}

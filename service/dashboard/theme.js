// Light or dark: the system's choice, until the operator makes their own.

import { byId, show } from "./dom.js";

const THEME = "mirec.theme";
const systemIsDark = matchMedia("(prefers-color-scheme: dark)");

export function startTheme(changed) {
  const system = () => (systemIsDark.matches ? "dark" : "light");
  const other = () => (document.documentElement.dataset.theme === "dark" ? "light" : "dark");
  const apply = () => {
    document.documentElement.dataset.theme = localStorage.getItem(THEME) ?? system();
    show(byId("theme"), other() === "dark" ? "Dark theme" : "Light theme");
    changed();
  };
  byId("theme").onclick = () => {
    // Going back to what the system has also goes back to following it.
    if (other() === system()) localStorage.removeItem(THEME);
    else localStorage.setItem(THEME, other());
    apply();
  };
  systemIsDark.onchange = apply;
  apply();
}

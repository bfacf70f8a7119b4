// Light or dark: as the system has it, until the user chooses. This runs first, so that no white page flashes up.
"use strict";

const THEME_NAME = "nn2 theme";
const isDark = () => document.documentElement.dataset.theme === "dark";

function applyTheme() {
  let chosen = null;
  try {
    chosen = localStorage.getItem(THEME_NAME);
  } catch {
    // A browser that keeps nothing follows the system.
  }
  document.documentElement.dataset.theme = chosen ?? (matchMedia("(prefers-color-scheme: dark)").matches ? "dark" : "light");
}

function toggleTheme() {
  const theme = (document.documentElement.dataset.theme = isDark() ? "light" : "dark");
  try {
    localStorage.setItem(THEME_NAME, theme);
  } catch {
    // The choice then lasts as long as the page.
  }
}

applyTheme();

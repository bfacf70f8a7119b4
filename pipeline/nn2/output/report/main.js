// Tabs, keys and buttons.
"use strict";

const lastSelected = {};
const tabOf = (source) => (source.reason ? "rejected" : "candidates");

function showPane(tab) {
  for (const button of document.querySelectorAll("nav button")) press(button.id, button.id === `tab-${tab}`);
  byId("overview").hidden = tab !== "field";
  byId("mover-list").hidden = tab !== "movers";
  byId("scan").hidden = !(tab in LISTS);
}

function showTab(tab, source = lastSelected[tab]) {
  showPane(tab);
  if (tab in LISTS) {
    openList(tab);
    if (source && !list.shown.includes(source)) clearFilters();
    return select(source ?? list.shown[0]);
  }
  remember(tab);
  if (tab === "movers") drawMovers(showInField);
  else if (sky.view) redraw();
  else openView(0);
}

// After a change of size or of theme.
function redraw() {
  if (!byId("scan").hidden && detail.band) showBand(detail.band, detail.epoch);
  if (byId("overview").hidden) return;
  drawOverview(sky.view.field);
  drawField();
}

function showInField(source) {
  showTab("field");
  centreOn(source);
}

function select(source, isStep = false) {
  list.selected = lastSelected[list.kind] = source;
  remember(!source ? list.kind : list.kind === "new" ? `new/${source.key}` : source.key, isStep);
  revealSelected();
  showMarks();
  showSource(source);
}

function stepSource(step) {
  const next = list.shown[clamp(list.shown.indexOf(list.selected) + step, 0, list.shown.length - 1)];
  if (next && next !== list.selected) select(next, true);
}

function showMarks() {
  const counts = countsOf(SOURCES.filter((source) => ownerOf(source) === source).map(markOf));
  const [real, bogus] = ["real", "bogus"].map((mark) => counts.get(mark) ?? 0);
  byId("tally").textContent = real + bogus ? `${real} real, ${bogus} bogus` : "";
  byId("waiting").hidden = !marks.changes.size;
  byId("waiting-count").textContent = counted(marks.changes.size, "mark");
  byId("undo").disabled = !marks.history.length;
  for (const mark of ["real", "bogus"]) press(mark, Boolean(list.selected) && markOf(list.selected) === mark);
}

function markSelected(mark, step) {
  if (!list.selected) return;
  setMark(list.selected, mark);
  showMarks();
  drawRows();
  if (step) stepSource(step);
}

function undo() {
  const source = undoMark();
  if (source && list.shown.includes(source)) select(source, true);
  else if (source) showTab(tabOf(source), source);
}

function refilter() {
  arrangeList();
  select(list.shown.includes(list.selected) ? list.selected : list.shown[0], true);
}

const MOVING_KEYS = {
  ArrowDown: () => stepSource(1),
  ArrowUp: () => stepSource(-1),
  j: () => stepSource(1),
  k: () => stepSource(-1),
  ArrowRight: () => stepEpoch(1),
  ArrowLeft: () => stepEpoch(-1),
};
// These act once, however long they are held.
const SINGLE_KEYS = {
  " ": toggleBlink,
  r: () => markSelected("real", 1),
  b: () => markSelected("bogus", 1),
  u: () => markSelected("", 0),
  z: undo,
  m: () => changeView({ magnitudes: !currentView().magnitudes }),
  t: () => changeView({ totals: !detail.totals }),
  p: () => changeView({ folded: !detail.folded }),
  c: stepBand,
  s: saveMarks,
};

function onKey(event) {
  const isOfBrowser = event.altKey || ((event.ctrlKey || event.metaKey) && event.key !== "z");
  if (byId("scan").hidden || isOfBrowser) return;
  if (event.target.matches("#search, #least, select")) {
    if (event.key === "Enter" || event.key === "Escape") event.target.blur();
  } else if (event.key in MOVING_KEYS || event.key in SINGLE_KEYS) {
    event.preventDefault();
    // Or the space bar would also press the button that was last clicked.
    if (event.key === " ") event.target.blur();
    if (event.key in MOVING_KEYS) MOVING_KEYS[event.key]();
    else if (!event.repeat) SINGLE_KEYS[event.key]();
  }
}

function setUpDetail() {
  for (const mark of ["real", "bogus"]) byId(mark).onclick = () => markSelected(markOf(list.selected) === mark ? "" : mark, 0);
  byId("undo").onclick = undo;
  byId("blink").onclick = toggleBlink;
  byId("flux").onclick = () => changeView({ magnitudes: false });
  byId("magnitudes").onclick = () => changeView({ magnitudes: true });
  byId("differences").onclick = () => changeView({ totals: false });
  byId("totals").onclick = () => changeView({ totals: true });
  byId("save-curve").onclick = saveCurve;
  byId("by-time").onclick = () => changeView({ byTime: true, folded: false });
  byId("by-epoch").onclick = () => changeView({ byTime: false, folded: false });
  byId("by-phase").onclick = () => changeView({ folded: true });
  byId("template").onchange = (event) => changeView({ template: Number(event.target.value) });
  byId("epoch").oninput = (event) => showEpoch(detail.band.stamps.epochs[event.target.value]);
  byId("locate").onclick = () => showInField(list.selected);
}

function setUpControls() {
  for (const button of document.querySelectorAll("nav button")) button.onclick = () => showTab(button.id.replace("tab-", ""));
  byId("search").oninput = byId("least").oninput = byId("only").onchange = refilter;
  byId("list").onscroll = drawRows;
  byId("save").onclick = saveMarks;
  byId("reload").onclick = () => location.reload();
  byId("theme").onclick = () => {
    toggleTheme();
    redraw();
  };
  matchMedia("(prefers-color-scheme: dark)").onchange = () => {
    applyTheme();
    redraw();
  };
  // Gives the keys back to the list.
  addEventListener("change", (event) => event.target.matches("#scan select") && event.target.blur());
  addEventListener("keydown", onKey);
  addEventListener("popstate", followAddress);
  addEventListener("resize", redraw);
  // Another tab of this report has changed the marks.
  addEventListener("storage", () => {
    loadMarks();
    showMarks();
    drawRows();
  });
}

function folderName() {
  const name = location.pathname.split("/").at(-2);
  try {
    return decodeURIComponent(name);
  } catch {
    return name;
  }
}

byId("title").textContent = folderName() || "Report";
document.title = `${byId("title").textContent} · nn2`;
loadMarks();
setUpControls();
setUpDetail();
setUpField((source) => showTab(tabOf(source), source));
setUpOverview();
showMarks();
followAddress();

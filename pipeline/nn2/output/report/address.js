// The address holds the open tab or source, so that a reload, a link and the Back button return to it.
"use strict";

const TABS = ["field", "new", "candidates", "rejected", "movers"];
// A browser may refuse many changes of address in a row, as when a key is held down.
const ADDRESS_DELAY_MS = 120;
const address = { timer: null, delayed: null, isStepping: false, isFollowing: false };

// Each move is an entry of the history, but a row of steps through the list is only one.
function remember(place, isStep = false) {
  const replace = (by) => {
    history.replaceState(null, "", `#${by}`);
    address.delayed = null;
  };
  clearTimeout(address.timer);
  if (address.isFollowing) replace(place);
  else if (isStep && address.isStepping) {
    address.delayed = place;
    address.timer = setTimeout(replace, ADDRESS_DELAY_MS, place);
  } else {
    if (address.delayed) replace(address.delayed);
    if (location.hash !== `#${place}`) history.pushState(null, "", `#${place}`);
  }
  address.isStepping = isStep;
  byId("unknown").hidden = true;
}

// What is new, unless the folder is as new as its target.
function firstTab() {
  const isFirstNight = RUN.candidates.every((source) => source.forced || source.status === "new");
  if (LISTS.new.length && !(isFirstNight && RUN.candidates.some((source) => source.target))) return "new";
  return RUN.candidates.length ? "candidates" : "field";
}

// An address is a tab, the key of a source, or "new/" and a key.
function followAddress() {
  const place = location.hash.slice(1);
  const key = place.replace(/^new\//, "");
  const source = BY_KEY.get(key);
  address.isFollowing = true;
  if (source) showTab(key !== place && source.status ? "new" : tabOf(source), source);
  else if (TABS.includes(place) && byId(`tab-${place}`)) showTab(place);
  else if (!place) showTab(firstTab());
  else showUnknown(key);
  address.isFollowing = false;
}

// No other source is opened in its place, where it might be taken for the one that was asked for.
function showUnknown(key) {
  clearTimeout(address.timer);
  address.delayed = null;
  showPane(null);
  byId("unknown").textContent = /^c\d+$/.test(key) ? `This run has no candidate ${key.slice(1)}.` : `This run has nothing named ${key}.`;
  byId("unknown").hidden = false;
}

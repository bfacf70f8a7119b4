// Real or bogus. The run folder's marks come with the page. Changes wait in the browser until the folder has them.
"use strict";

// Pages on disk may share one storage, so the address tells the runs apart.
const MARKS_NAME = `nn2 marks ${location.pathname}`;
// A source further off than this is another one.
const SAME_PLACE_PX = 3;
const SAME_PLACE_ARCSEC = 1;

// A change holds the new `mark`, what the folder's `was`, and the place. Strays are those whose source is in no list now.
const marks = { changes: new Map(), strays: {}, history: [] };

// A rejected detection that was marked real is a candidate too, under its label. The two have one mark.
const ownerOf = (source) => (source.forced && BY_KEY.get(source.name)?.reason ? BY_KEY.get(source.name) : source);
const markOf = (source) => marks.changes.get(ownerOf(source))?.mark ?? source.mark;

function isAt(source, { x, y, ra, dec, field = source.field }) {
  if (field === source.field && Math.hypot(x - source.x, y - source.y) < SAME_PLACE_PX) return true;
  if (!known(ra) || !known(source.ra)) return false;
  const east = (((ra - source.ra + 540) % 360) - 180) * Math.cos((dec * Math.PI) / 180);
  return 3600 * Math.hypot(east, dec - source.dec) < SAME_PLACE_ARCSEC;
}

// A later night may have accepted a rejected detection, or the reverse, and so have changed its key.
function sourceOf(key, change) {
  if (BY_KEY.has(key) && isAt(BY_KEY.get(key), change)) return BY_KEY.get(key);
  const near = new Set(SOURCES.filter((source) => isAt(source, change)).map(ownerOf));
  return near.size === 1 ? [...near][0] : null;
}

function loadMarks() {
  let stored = {};
  try {
    stored = JSON.parse(localStorage.getItem(MARKS_NAME)) ?? {};
  } catch {
    byId("unsaved").hidden = false;
  }
  Object.assign(marks, { changes: new Map(), strays: {} });
  for (const [name, change] of Object.entries(stored)) {
    const source = sourceOf(name.split("@")[0], change);
    if (!source) marks.strays[name] = change;
    // Where the folder's mark has changed since, the folder has the later word.
    else if (source.mark === (change.was ?? "") && source.mark !== change.mark) marks.changes.set(ownerOf(source), change);
  }
}

function storeMarks() {
  const named = [...marks.changes].map(([source, change]) => [`${source.key}@${onGrid(source)}`, change]);
  try {
    localStorage.setItem(MARKS_NAME, JSON.stringify({ ...marks.strays, ...Object.fromEntries(named) }));
  } catch {
    byId("unsaved").hidden = false;
  }
}

function putMark(source, mark) {
  const { x, y, ra, dec, field, mark: was } = ownerOf(source);
  if (mark === was) marks.changes.delete(ownerOf(source));
  else marks.changes.set(ownerOf(source), { mark, was, x, y, ra, dec, field });
  storeMarks();
}

function setMark(source, mark) {
  marks.history.push({ source, mark: markOf(source) });
  putMark(source, mark);
}

// Returns the source whose mark it took back.
function undoMark() {
  const last = marks.history.pop();
  if (last) putMark(last.source, last.mark);
  return last?.source;
}

function csvCell(value) {
  if (typeof value !== "string") return value ?? "";
  // A spreadsheet would run text that starts like a formula, even in quotes.
  const text = value.replace(/^(?=\s*[-+=@]|[\t\r\n])/, "'");
  return /[",;\s]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
}

// Every candidate, and the rejected detections that have a mark. The column `mark` holds only the changes, so that the
// file of an old page does not undo what others have marked since.
function saveMarks() {
  const columns = ["id", "mark", "name", "ra", "dec", "x", "y", "field", "significance", "reason", "label", "in_folder"];
  const changeOf = (source) => (marks.changes.has(source) ? marks.changes.get(source).mark || "clear" : "");
  const listed = SOURCES.filter((source) => !source.reason || source.mark || changeOf(source));
  const sources = listed.map((source) => ({ ...source, mark: changeOf(source), in_folder: source.mark }));
  const rows = [columns, ...sources.map((source) => columns.map((name) => csvCell(source[name])))];
  saveCsv("marks.csv", rows.map((row) => `${row.join(",")}\r\n`));
}

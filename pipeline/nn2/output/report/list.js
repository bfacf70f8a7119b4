// The sortable list. Only the rows in sight exist as elements, so its length does not matter.
"use strict";

const ROW_PX = 30;
// What the filter offers for a source, apart from its mark and its class.
const wordsOf = (source) => (source.words ??= [
  ...(source.reason ? [source.reason] : flagNames(source)),
  ...(source.status ? [source.status] : []),
  ...(source.host ? ["with a host"] : []),
  ...(source.period ? ["periodic"] : []),
  ...(HAS_FIELDS ? [`field ${source.field}`] : []),
]);

// `only` is the class that is shown, or empty for all.
const list = { kind: "", shown: [], column: SIGMA, falling: true, only: "", selected: null };

function openList(kind) {
  if (list.kind === kind) return;
  Object.assign(list, { kind, column: kind === "new" ? RANK : SIGMA, falling: kind !== "new" });
  const counts = [...countsOf(LISTS[kind].flatMap(wordsOf))].sort(([a], [b]) => a.localeCompare(b, "en", { numeric: true }));
  const states = ["all", "unmarked", "real", "bogus", ...(kind === "rejected" ? [] : ["without flags"])];
  const words = counts.map(([word, count]) => option(word, `${word} (${count})`));
  byId("only").replaceChildren(...states.map((state) => option(state, state)), ...words);
  byId("search").placeholder = kind === "rejected" ? "label or reason" : "id, name or flag";
  byId("scan").style.setProperty("--columns", COLUMNS[kind].map((column) => column.width).join(" "));
  clearFilters();
}

function clearFilters() {
  byId("search").value = byId("least").value = list.only = "";
  byId("only").value = "all";
  arrangeList();
}

// All but the class, whose buttons count what passes this.
function currentFilter() {
  const [text, least, only] = ["search", "least", "only"].map((id) => byId(id).value.trim().toLowerCase());
  return (source) => {
    const words = wordsOf(source);
    const states = ["all", markOf(source) || "unmarked", source.flags ? "" : "without flags", ...words];
    const isNamed = String(source.id ?? source.label).toLowerCase() === text;
    // A number is an id or part of a name, and not the number of a field.
    const searched = /^\d+$/.test(text) ? [source.name] : [source.name, source.kind, ...words];
    const found = !text || isNamed || searched.join(" ").toLowerCase().includes(text);
    return found && states.includes(only) && source.significance >= Number(least);
  };
}

function drawClasses(sources) {
  const counts = countsOf(sources.map((source) => source.kind));
  const button = (kind) => {
    const click = () => {
      list.only = list.only === kind ? "" : kind;
      refilter();
    };
    return html("button", { "aria-pressed": list.only === kind, click }, `${kind} `, html("b", {}, counts.get(kind) ?? 0));
  };
  byId("classes").replaceChildren(...RUN.classes.filter((kind) => counts.has(kind) || kind === list.only).map(button));
}

function arrangeList() {
  const sign = list.falling ? -1 : 1;
  const passed = LISTS[list.kind].filter(currentFilter());
  const keyed = passed.filter((source) => !list.only || source.kind === list.only).map((source) => [list.column.value(source), source]);
  // Targets come first, and sources without a value last, whichever way the column runs.
  keyed.sort(([a, one], [b, other]) => Boolean(other.target) - Boolean(one.target) || (a === null) - (b === null) || sign * ((a > b) - (a < b)));
  list.shown = keyed.map(([, source]) => source);
  drawClasses(passed);
  byId("headings").replaceChildren(...COLUMNS[list.kind].map(heading));
  byId("rows").style.height = `${ROW_PX * list.shown.length}px`;
  byId("count").textContent = `${list.shown.length} of ${LISTS[list.kind].length} shown`;
  byId("list").scrollTop = 0;
  drawRows();
}

function heading(column) {
  const order = column !== list.column ? undefined : list.falling ? "descending" : "ascending";
  const click = () => {
    Object.assign(list, { column, falling: order ? !list.falling : Boolean(column.falling) });
    arrangeList();
  };
  const attributes = { class: column.number && "number", title: column.about, "aria-sort": order, click };
  return html("button", attributes, column.name + (order ? (list.falling ? " ↓" : " ↑") : ""));
}

function drawRows() {
  if (!list.kind) return;
  const first = Math.floor(byId("list").scrollTop / ROW_PX);
  const rows = list.shown.slice(first, first + Math.ceil(innerHeight / ROW_PX) + 1).map((source, n) => {
    const cells = COLUMNS[list.kind].map((column) => html("span", { class: column.number && "number" }, column.show(source)));
    const place = { class: "row", style: `top:${ROW_PX * (first + n)}px`, "data-key": source.key, title: wordsOf(source).join(", ") };
    return html("div", { ...place, "aria-selected": source === list.selected, click: () => select(source) }, ...cells);
  });
  byId("rows").replaceChildren(...rows);
}

function revealSelected() {
  const [pane, top] = [byId("list"), ROW_PX * list.shown.indexOf(list.selected)];
  if (top >= 0) pane.scrollTop = clamp(pane.scrollTop, top + ROW_PX - pane.clientHeight, top);
  drawRows();
}

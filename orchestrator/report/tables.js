// Sorts the report's tables by a clicked heading, and filters the table of designs.
// Users' text is only ever read and written as text, never as HTML.
"use strict";

const NUMBER = /^[-+]?(\d[\d,]*\.?\d*|\.\d+)(e[-+]?\d+)?(?=$|[ x%])/i;
const CONDITION = /^(.+?)\s*(<=|>=|!=|==|<|>|=)\s*(.+)$/;
const COMPARISONS = {
  "<": (order) => order < 0,
  "<=": (order) => order <= 0,
  ">": (order) => order > 0,
  ">=": (order) => order >= 0,
  "=": (order) => order === 0,
  "==": (order) => order === 0,
  "!=": (order) => order !== 0,
};
const collator = new Intl.Collator("en", { numeric: true, sensitivity: "accent" });

// The number that a text begins with, or else the text. A dash stands for no value.
function parsed(text) {
  if (text === "" || text === "-") return null;
  if (/^-?inf$/.test(text)) return text === "inf" ? Infinity : -Infinity;
  const match = NUMBER.exec(text);
  return match ? Number(match[0].replaceAll(",", "")) : text;
}

// A label such as "2 nurses" is no number.
function parsedWhole(text) {
  return typeof parsed(text) === "number" && /[ x%]/.test(text) ? text : parsed(text);
}

function valueOf(cell) {
  if ("value" in cell.dataset) return Number(cell.dataset.value);
  const text = cell.textContent.trim();
  return cell.classList.contains("text") ? parsedWhole(text) : parsed(text);
}

// Numbers come before texts.
function compare(a, b) {
  if (typeof a !== typeof b) return typeof a === "number" ? -1 : 1;
  return typeof a === "number" ? (a > b) - (a < b) : collator.compare(a, b);
}

// Clicks on a heading sort up, then down, and then restore the experiment's order. Missing values always come last.
function makeSortable(table) {
  const headings = [...table.tHead.rows[0].cells];
  const rows = [...table.tBodies[0].rows];
  headings.forEach((heading, column) => {
    const button = document.createElement("button");
    button.append(...heading.childNodes);
    heading.append(button);
    heading.addEventListener("click", () => {
      const order = { none: "ascending", ascending: "descending" }[heading.getAttribute("aria-sort") ?? "none"];
      headings.forEach((each) => each.removeAttribute("aria-sort"));
      const entries = rows.map((row) => ({ row, value: valueOf(row.cells[column]) }));
      if (order) {
        heading.setAttribute("aria-sort", order);
        const sign = order === "ascending" ? 1 : -1;
        entries.sort((a, b) => {
          if (a.value === null || b.value === null) return (a.value === null) - (b.value === null);
          return sign * compare(a.value, b.value);
        });
      }
      table.tBodies[0].append(...entries.map((entry) => entry.row));
    });
  });
}

// A test of a row: either a condition on a column, such as "wait < 5", or words to find in its labels.
function rowTest(term, names) {
  const [, name, operator, limitText] = CONDITION.exec(term) ?? [];
  const exact = names.lastIndexOf(name); // An output called n wins over the count.
  const column = exact >= 0 ? exact : names.findIndex((each) => each.toLowerCase() === name?.toLowerCase());
  if (column < 0) {
    const words = term.toLowerCase();
    return (row) => [...row.querySelectorAll(".text")].some((cell) => cell.textContent.toLowerCase().includes(words));
  }
  const limit = parsedWhole(limitText);
  return (row) => {
    const value = valueOf(row.cells[column]);
    if (value === null || typeof value !== typeof limit) return operator === "!=";
    return COMPARISONS[operator](compare(value, limit));
  };
}

function addFilter(table) {
  const names = [...table.tHead.rows[0].cells].map((heading) => heading.textContent);
  const rows = [...table.tBodies[0].rows];
  const input = document.createElement("input");
  input.type = "search";
  input.placeholder = `Filter by name, or by conditions such as ${names.at(-1)} < 5, ${names.at(-1)} > 1`;
  input.setAttribute("aria-label", "Filter the rows");
  const count = document.createElement("output");
  const bar = document.createElement("p");
  bar.className = "filter";
  bar.append(input, count);
  table.parentElement.before(bar);

  function update() {
    // The comma in 1,000 separates no terms.
    const terms = input.value.split(/,(?!\d)/).map((term) => term.trim());
    const tests = terms.filter(Boolean).map((term) => rowTest(term, names));
    rows.forEach((row) => (row.hidden = !tests.every((test) => test(row))));
    const shown = rows.filter((row) => !row.hidden).length;
    const isCut = table.offsetWidth > table.parentElement.clientWidth + 1;
    count.textContent = `${shown} of ${rows.length} rows. Click a heading to sort${isCut ? "; scroll sideways for more" : ""}.`;
  }
  input.addEventListener("input", update);
  update();
}

for (const table of document.querySelectorAll(".results table")) {
  if (table.tBodies[0].rows.length < 2) continue;
  makeSortable(table);
  if (table.parentElement.classList.contains("designs")) addFilter(table);
}

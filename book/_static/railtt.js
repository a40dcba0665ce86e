// Adjustments to the scripts of Sphinx and its extensions.

// Search terms that the manual does not use, and the entry that each refers to
const SEARCH_SYNONYMS = new Map([
  ["excel", ".xlsx"],
  ["spreadsheet", ".xlsx"],
  ["workbook", ".xlsx"],
]);

// Returns the entries of anchors.py that match: literally, then ignoring punctuation, or else in part.
function findSearchEntries(rawQuery) {
  const lowerQuery = rawQuery.trim().toLowerCase();
  const query = SEARCH_SYNONYMS.get(lowerQuery) ?? lowerQuery;
  const normalize = (text) => ` ${text.toLowerCase().replace(/[^\p{L}\p{N}]+/gu, " ").trim()} `;
  const select = (isMatch) =>
    window.railttSearchEntries.filter((entry) => entry.names.some((name) => isMatch(name, entry)));
  const matches = new Set([
    ...select((name) => name.toLowerCase() === query),
    ...select((name, entry) => [name, `${entry.scope} ${name}`].map(normalize).includes(normalize(query))),
  ]);
  return matches.size ? [...matches] : select((name) => normalize(name).includes(normalize(query)));
}

// Lists matching keys, options and terms before Sphinx's results, which are displayed last first.
function extendSearch() {
  // Sphinx's own excerpts fetch other pages, which browsers forbid for file: URLs
  DOCUMENTATION_OPTIONS.SHOW_SEARCH_SUMMARY = location.protocol !== "file:";
  const escapeHtml = (text) => new Option(text).innerHTML;
  const performSearch = Search._performSearch;
  Search._performSearch = (query, ...terms) => {
    const entries = findSearchEntries(query);
    const otherResults = performSearch(query, ...terms).filter(([docname, , anchor]) =>
      !entries.some((entry) => entry.docname === docname && `#${entry.anchor}` === anchor));
    const entryResults = entries.map(({ docname, anchor, scope, names, excerpt }) => {
      const pageTitle = Search._index.titles[Search._index.docnames.indexOf(docname)];
      const path = [...(scope === "term" ? [] : [scope]), names.join(", ")].join(" > ");
      return [docname, `${pageTitle} > ${escapeHtml(path)}`, `#${anchor}`, escapeHtml(excerpt), 100];
    });
    return [...otherResults, ...entryResults.reverse()];
  };
}

document.addEventListener("DOMContentLoaded", () => {
  if (window.railttSearchEntries) extendSearch();
  // sphinx-togglebutton fails on a click whose target is inside a title: see also railtt.css
  for (const link of document.querySelectorAll(".admonition.dropdown > .admonition-title a")) {
    link.replaceWith(...link.childNodes);
  }
});

// Table layout that depends on the content. The styles are in railtt.css.

const PAGE_MARGIN_PX = 16;
const MAX_PINNED_COLUMNS = 3;
const MAX_PINNED_FRACTION = 0.55;

// Labels the cells of the manual's text tables, whose rows become cards on a phone.
function labelCards(table) {
  if (table.querySelector(".text-right, td:first-child .math")) return;
  const headings = [...table.querySelectorAll("th")].map((cell) => cell.textContent.trim());
  for (const cell of table.querySelectorAll("td")) {
    const heading = headings[cell.cellIndex];
    if (cell.cellIndex && headings.length > 2 && heading !== "Meaning") cell.dataset.label = heading;
    cell.classList.toggle("railtt-empty", !cell.textContent.trim());
  }
  table.classList.add("railtt-cards");
}

// Returns the number of leading columns that identify a row, or 1 if too many are needed.
function countLabelColumns(rows) {
  for (let count = 1; count <= MAX_PINNED_COLUMNS; count++) {
    const labels = rows.map((row) => [...row.cells].slice(0, count).map((cell) => cell.textContent).join("\t"));
    if (new Set(labels).size === rows.length) return count;
  }
  return 1;
}

// Collapses the page's table of contents while an extended table is on screen, as the theme does for margin notes.
const visibleExtendedTables = new Set();
const extendedTableObserver = new IntersectionObserver((entries) => {
  for (const { target, isIntersecting } of entries) {
    visibleExtendedTables[isIntersecting && target.style.marginRight ? "add" : "delete"](target);
  }
  document.querySelector(".bd-sidebar-secondary")?.classList.toggle("hide", visibleExtendedTables.size > 0);
});

// A table that may be wider than the text. It extends into the right margin, and scrolls if that is not enough.
class WideTable {
  constructor(container) {
    const rows = [...container.querySelector("table").rows];
    this.container = container;
    this.block = container.closest(".cell_output") ?? container;
    this.columns = [...rows[0].cells].map((_, index) => rows.map((row) => row.cells[index]).filter(Boolean));
    this.labelCount = countLabelColumns(rows);
    this.hint = Object.assign(document.createElement("p"), { className: "railtt-scroll-hint", hidden: true });
    this.hint.textContent = "Scroll sideways for more columns →";
    container.before(this.hint);
    container.addEventListener("scroll", () => this.markClippedColumns());
  }

  get overflowPx() {
    return this.container.scrollWidth - this.container.clientWidth;
  }

  updateLayout() {
    this.extendIntoMargin();
    this.hint.hidden = this.overflowPx <= 1;
    this.container.classList.toggle("railtt-scrolls", !this.hint.hidden);
    this.pinLabels();
    this.markClippedColumns();
  }

  extendIntoMargin() {
    this.block.style.marginRight = "";
    if (this.overflowPx > 1 && !this.block.closest(".admonition")) {
      const marginPx = document.documentElement.clientWidth - this.block.getBoundingClientRect().right;
      const extensionPx = Math.min(this.overflowPx + 1, marginPx - PAGE_MARGIN_PX);
      if (extensionPx > 0) this.block.style.marginRight = `${-extensionPx}px`;
    }
    if (this.block.style.marginRight || visibleExtendedTables.has(this.block)) {
      extendedTableObserver.unobserve(this.block);
      extendedTableObserver.observe(this.block);
    }
  }

  pinLabels() {
    const widthsPx = this.columns.map(([header]) => header.getBoundingClientRect().width);
    const maxWidthPx = this.hint.hidden ? 0 : MAX_PINNED_FRACTION * this.container.clientWidth;
    let offsetPx = 0;
    this.pinnedWidthPx = 0;
    this.columns.slice(0, this.labelCount).forEach((cells, index) => {
      const isPinned = offsetPx + widthsPx[index] < maxWidthPx;
      for (const cell of cells) {
        cell.classList.toggle("railtt-pinned", isPinned);
        cell.style.left = isPinned ? `${offsetPx}px` : "";
      }
      offsetPx += widthsPx[index];
      if (isPinned) this.pinnedWidthPx = offsetPx;
    });
    this.container.style.scrollPaddingLeft = `${this.pinnedWidthPx}px`;
  }

  // A partly visible number reads as another number, so a column is shown whole or not at all.
  // One that cannot fit is exempt, because it could otherwise never be read.
  markClippedColumns() {
    const bounds = this.container.getBoundingClientRect();
    const left = bounds.left + this.pinnedWidthPx;
    const boxes = this.columns.map(([header]) => header.getBoundingClientRect());
    this.columns.forEach((cells, index) => {
      const box = boxes[index];
      const canBeHidden = !this.hint.hidden && !cells[0].matches(".railtt-pinned") && box.width <= bounds.right - left;
      const isClipped = canBeHidden && (box.left < left - 2 || box.right > bounds.right + 2);
      for (const cell of cells) cell.classList.toggle("railtt-clipped", isClipped);
    });
  }
}

document.addEventListener("DOMContentLoaded", () => {
  if (/\/book\/[^/]+$/.test(location.pathname)) document.querySelectorAll("article table.table").forEach(labelCards);
  const containers = document.querySelectorAll("article :is(.railtt-table, .pst-scrollable-table-container)");
  const tables = [...containers].map((container) => new WideTable(container));
  // The article also resizes when a collapsed table opens, and when formulas are typeset
  const observer = new ResizeObserver(() => requestAnimationFrame(() => tables.forEach((table) => table.updateLayout())));
  document.querySelectorAll("body, article").forEach((element) => observer.observe(element));
});

// Helpers that all widgets share. Strings are inserted as text, never as markup.

function addElement(parent, tag, attributes = {}, text = "") {
  const element = tag === "svg" || parent instanceof SVGElement
    ? document.createElementNS("http://www.w3.org/2000/svg", tag)
    : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.textContent = text;
  return parent.appendChild(element);
}

const addButton = (parent, label, onclick) => Object.assign(addElement(parent, "button", { type: "button" }, label), { onclick });
const addText = (svg, x, y, text, attributes) => addElement(svg, "text", { x, y, ...attributes }, text);
const addLine = (svg, x1, y1, x2, y2, stroke, attributes) => addElement(svg, "line", { x1, y1, x2, y2, stroke, ...attributes });
const formatCount = (number) => Math.round(number).toLocaleString("en-GB");
const formatClock = (time) => [time / 60, time % 60].map((part) => String(Math.floor(part)).padStart(2, "0")).join(":");

// Return round times in minutes, at least 48 pixels apart under the scale toX
function listClockTicks(start, end, toX) {
  const step = [5, 10, 15, 30, 60, 120, 180, 240, 360].find((minutes) => toX(minutes) - toX(0) >= 48) ?? 720;
  const firstIndex = Math.ceil(start / step);
  return Array.from({ length: Math.floor(end / step) - firstIndex + 1 }, (_, i) => (firstIndex + i) * step);
}

// Call initialize(container, data) for each new figure, and collapse its fallback on success
function mountWidgets(name, initialize) {
  for (const figure of document.querySelectorAll(`.railtt-${name}:not([data-state])`)) {
    const container = figure.querySelector(".railtt-live");
    const data = JSON.parse(figure.querySelector("script[type='application/json']").textContent);
    figure.dataset.state = "starting";
    container.hidden = false;
    Promise.resolve().then(() => initialize(container, data)).then(
      () => {
        const details = addElement(figure, "details");
        addElement(details, "summary", {}, "Static version");
        details.appendChild(figure.querySelector(".railtt-static"));
        figure.dataset.state = "live";
      },
      (error) => {
        container.hidden = true;
        figure.dataset.state = "static";
        console.warn("Showing the static figure:", error);
      },
    );
  }
}

mountWidgets("explorer", (container, data) => {
  const getColour = (loadFactor) => data.colours[Math.round(Math.min(loadFactor, 1) * (data.colours.length - 1))];
  const initialResults = data.cases[data.initialKey];
  let [selectedLabel] = Object.keys(initialResults);

  const controls = addElement(container, "div", { class: "railtt-controls" });
  const sliders = [data.trainCounts, data.wagonCounts].map((values, index) => {
    const label = addElement(controls, "label");
    const caption = addElement(label, "span");
    // Without autocomplete="off", going Back restores the value and fires no input event
    const input = addElement(label, "input", { type: "range", max: values.length - 1, autocomplete: "off" });
    input.value = values.indexOf(data.initialKey[index]);
    input.oninput = render;
    return { values, caption, input };
  });
  const table = addElement(container, "div", { class: "railtt-results", role: "table" });
  const metrics = Object.keys(initialResults[selectedLabel].metrics);
  const header = addElement(table, "div", { role: "row" });
  for (const name of ["Timetable", ...metrics]) addElement(header, "span", { role: "columnheader", "data-metric": name }, name);
  const rows = Object.keys(initialResults).map((label) => {
    const row = addElement(table, "div", { role: "row", "data-label": label });
    const button = addButton(addElement(row, "span", { role: "rowheader" }), label, () => { selectedLabel = label; render(); });
    const cells = metrics.map((name) => addElement(row, "span", { role: "cell", "data-metric": name }));
    return { label, button, cells };
  });
  const svg = addElement(container, "svg", { role: "img", width: "100%", height: 330 });

  function render() {
    const [trainCount, wagonCount] = sliders.map(({ values, input }) => values[input.value]);
    const results = data.cases[[trainCount, wagonCount]];
    const captions = [`${trainCount} trains`, `${wagonCount} wagons per train (capacity ${formatCount(results[selectedLabel].capacity)})`];
    sliders.forEach(({ caption, input }, index) => { caption.textContent = input.ariaValueText = captions[index]; });
    for (const { label, button, cells } of rows) {
      button.ariaPressed = label === selectedLabel;
      for (const cell of cells) cell.textContent = results[label].metrics[cell.dataset.metric];
    }
    svg.ariaLabel = `Arrival rate, time-space diagram and peak loads: ${selectedLabel}, ${captions.join(", ")}`;
    drawPanels(results[selectedLabel]);
  }

  // Three panels share the time axis: the arrival rate, the time-space diagram and the peak loads
  function drawPanels({ departures, loads, capacity }) {
    svg.replaceChildren();
    const width = svg.clientWidth || 700;
    const isNarrow = width < 520;
    const [left, right] = [isNarrow ? 38 : 125, width - 14];
    const [start, end] = [data.horizon[0], Math.max(data.horizon[1], ...departures.map((times) => times.at(-1)))];
    const toX = (time) => left + ((right - left) * (time - start)) / (end - start);
    const toY = (station) => 205 - (105 * (data.km[station] - data.km[0])) / (data.km.at(-1) - data.km[0]);
    const addBar = (x, bottom, width, height, fill) => addElement(svg, "rect", { x, y: bottom - height, width, height, fill });
    const addTitle = (y, text) => addText(svg, isNarrow ? 0 : left, y, text, { "font-weight": "bold" });
    const addGridLine = (y, label, attributes) => {
      addLine(svg, left, y, right, y, "#ccc", attributes);
      if (label) addText(svg, left - 5, y + 4, label, { "text-anchor": "end" });
    };

    for (const time of listClockTicks(start, end, toX)) {
      for (const [top, bottom] of [[20, 60], [100, 205], [250, 310]]) addLine(svg, toX(time), top, toX(time), bottom, "#eee");
      addText(svg, toX(time), 325, formatClock(time), { "text-anchor": "middle" });
    }

    addTitle(12, "Arrival rate (passengers per hour)");
    const maxRate = Math.max(...data.arrivalsPerHour);
    const binWidth = (toX(data.horizon[1]) - left) / data.arrivalsPerHour.length;
    addGridLine(20, formatCount(maxRate));
    addGridLine(60, "0");
    data.arrivalsPerHour.forEach((rate, bin) => addBar(left + bin * binWidth, 60, binWidth + 0.3, (40 * rate) / maxRate, "#bbb"));

    addTitle(80, "Time-space diagram, coloured by load factor");
    let previousLabelY = Infinity;
    data.stations.forEach((name, station) => {
      const hasLabel = !isNarrow && previousLabelY - toY(station) >= 12;
      if (hasLabel) previousLabelY = toY(station);
      addGridLine(toY(station), hasLabel ? name : "");
    });
    if (isNarrow) {
      addText(svg, left, 96, data.stations.at(-1));
      addText(svg, left, 218, data.stations[0]);
    }
    departures.forEach((times, train) => loads[train].forEach((load, i) => {
      const attributes = { "stroke-width": isNarrow ? 1.5 : 2.5 };
      const segment = addLine(svg, toX(times[i]), toY(i), toX(times[i + 1]), toY(i + 1), getColour(load / capacity), attributes);
      addElement(segment, "title", {}, `Train ${train + 1} leaves ${data.stations[i]} at ${formatClock(times[i])} with a load of ${formatCount(load)}`);
    }));
    data.colours.forEach((fill, index) => addBar(right - 85 + 3 * index, 219, 3.3, 9, fill));
    addText(svg, right - 89, 218, "0%", { "text-anchor": "end" });
    addText(svg, right - 18, 218, "100%");

    addTitle(240, "Peak load of each train, and capacity (dashed)");
    addGridLine(250, formatCount(capacity), { stroke: "#D55E00", "stroke-dasharray": "4 3" });
    addGridLine(310, "0");
    const barWidth = Math.max(1, Math.min(5, (right - left) / departures.length / 3));
    departures.forEach((times, train) => {
      const loadFactor = Math.max(...loads[train]) / capacity;
      addBar(toX(times[0]) - barWidth / 2, 310, barWidth, 60 * loadFactor, getColour(loadFactor)).classList.add("train");
    });
  }

  render();
  new ResizeObserver(render).observe(svg);
});

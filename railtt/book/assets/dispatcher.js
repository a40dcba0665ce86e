const sum = (numbers) => numbers.reduce((total, number) => total + number, 0);
const clamp = (value, lower, upper) => Math.min(Math.max(value, lower), upper);

// railtt.evaluate for all-stop trains: first come, first served, up to the capacity. Times are in
// minutes, and data.arrivals holds cumulative arrivals by origin, time index and destination.
function evaluateTimetable(data, departures) {
  const [start, end] = data.horizon;
  const loads = departures.map(() => data.arrivals[0][0].map(() => 0)); // by train and destination
  const isFull = departures.map(() => false);
  const total = { passengers: 0, wait: 0, unservedWait: 0, unserved: 0, deniedBoarding: 0 };

  const queueFunctions = data.arrivals.map((table, origin) => {
    const lastIndex = table.length - 1;
    const step = (end - start) / lastIndex;
    const counts = table.map(sum);
    const interpolate = (index, getValue) => {
      const lower = Math.min(Math.floor(index), lastIndex - 1);
      return getValue(lower) + (index - lower) * (getValue(lower + 1) - getValue(lower));
    };
    const countArrivals = (time) => interpolate(clamp((time - start) / step, 0, lastIndex), (i) => counts[i]);
    // The fractional time index at which the cumulative arrivals reach `rank`
    const findArrivalIndex = (rank) => {
      const upper = counts.findIndex((count) => count >= rank);
      if (upper <= 0) return upper === 0 ? 0 : lastIndex;
      return upper - (counts[upper] - rank) / (counts[upper] - counts[upper - 1]);
    };
    const closingTime = Math.max(end, departures.at(-1) + data.offsets[origin]);
    // The total wait until closingTime of the passengers after `rank`, if none of them boards
    const integrateWait = (rank) => {
      let area = (counts[lastIndex] - rank) * (closingTime - end);
      for (let i = 0; i < lastIndex; i++) {
        const [low, high] = [counts[i] - rank, counts[i + 1] - rank];
        if (low >= 0) area += (step * (low + high)) / 2;
        else if (high > 0) area += (step * high * high) / (high - low) / 2;
      }
      return area;
    };

    let [served, previousCutoff, previousArrivals] = [0, 0, 0];
    const times = departures.map((time) => time + data.offsets[origin]);
    const boardings = times.map((time, train) => {
      const arrivals = countArrivals(time);
      const residualCapacity = Math.max(data.capacity - sum(loads[train].slice(origin + 1)), 0);
      const boarding = Math.min(arrivals - served, residualCapacity);
      isFull[train] ||= boarding > residualCapacity - 1e-6;
      served += boarding;
      const cutoff = findArrivalIndex(served);
      loads[train] = loads[train].map((load, destination) => {
        const getCount = (i) => table[i][destination];
        return load + interpolate(cutoff, getCount) - interpolate(previousCutoff, getCount);
      });
      total.wait -= boarding * (closingTime - time);
      total.deniedBoarding += arrivals - Math.max(served, previousArrivals);
      [previousCutoff, previousArrivals] = [cutoff, arrivals];
      return boarding;
    });
    total.passengers += counts[lastIndex];
    total.unserved += counts[lastIndex] - served;
    total.wait += integrateWait(0);
    total.unservedWait += integrateWait(served);
    return (time) => countArrivals(time) - sum(boardings.filter((_, train) => times[train] <= time));
  });

  return {
    cost: (total.wait + data.penalty * total.unserved) / total.passengers,
    meanWait: (total.wait - total.unservedWait) / (total.passengers - total.unserved),
    unserved: Math.max(total.unserved, 0),
    deniedBoarding: Math.max(total.deniedBoarding, 0),
    isFull,
    getQueueLength: (time) => sum(queueFunctions.map((getLength) => getLength(time))),
  };
}

// Return positions near the ascending `targets`, at least `spacing` apart and within [0, width]
function separatePositions(targets, spacing, width) {
  const residuals = targets.map((target, i) => target - i * spacing); // must become non-decreasing
  return residuals.map((_, i) => {
    const midpoint = (Math.max(...residuals.slice(0, i + 1)) + Math.min(...residuals.slice(i))) / 2;
    return i * spacing + clamp(midpoint, spacing / 2, width - (targets.length - 0.5) * spacing);
  });
}

mountWidgets("dispatcher", (container, data) => {
  const [LEFT_MARGIN, RIGHT_MARGIN, HANDLE_SPACING, LEADER_HEIGHT] = [44, 12, 47, 18];
  const [start, end] = data.horizon;
  const axisEnd = end + data.offsets.at(-1);
  const lastTrain = data.initial.length - 1;
  const sampleTimes = Array.from({ length: 601 }, (_, i) => start + ((axisEnd - start) * i) / 600);
  const [initial, optimum] = [data.initial, data.optimum].map((times) => evaluateTimetable(data, times));
  const optimalQueue = sampleTimes.map(optimum.getQueueLength);
  const minQueueLimit = Math.max(...sampleTimes.map(initial.getQueueLength), ...optimalQueue);
  const cumulativeArrivals = data.arrivals[0].map((_, i) => sum(data.arrivals.map((table) => sum(table[i]))));
  const rates = cumulativeArrivals.slice(1).map((count, i) => count - cumulativeArrivals[i]);
  let departures, lowestCost, isOptimumShown, wasOptimumShown, drag;

  const tiles = addElement(container, "div", { class: "railtt-metrics", "aria-live": "polite" });
  const svg = addElement(container, "svg", { role: "img", width: "100%", height: 270, "aria-label": "Arrival rate and queue length over time" });
  const track = addElement(container, "div", { class: "railtt-track" });
  const leaders = addElement(track, "svg", { width: "100%", height: "100%", "aria-hidden": true });
  const handles = data.initial.map((_, train) => {
    const attributes = train === lastTrain
      ? { title: "The last departure is fixed" }
      : { role: "slider", tabindex: 0, "aria-label": `Departure of train ${train + 1}` };
    const handle = addElement(track, "div", { class: "railtt-handle", ...attributes });
    addElement(handle, "b", {}, train + 1);
    addElement(handle, "time");
    addElement(handle, "small", {}, "full");
    handle.onkeydown = (event) => handleKey(train, event);
    return handle;
  });
  const buttons = addElement(container, "div", { class: "railtt-buttons" });
  addButton(buttons, "Reset", reset);
  const showButton = addButton(buttons, "Show the optimum", () => { isOptimumShown = !isOptimumShown; render(); });
  const copyButton = addButton(buttons, "Copy the optimum", () => { departures = data.optimum; render(); });
  const status = addElement(container, "p", { class: "railtt-status", "aria-live": "polite" });

  const getWidth = () => svg.clientWidth || 700;
  const getPixelsPerMinute = () => (getWidth() - LEFT_MARGIN - RIGHT_MARGIN) / (axisEnd - start);
  const toX = (time) => LEFT_MARGIN + getPixelsPerMinute() * (time - start);
  const getBounds = (train) => [start + train * data.minHeadway, data.initial.at(-1) - (lastTrain - train) * data.minHeadway];

  function reset() {
    [departures, lowestCost, isOptimumShown, wasOptimumShown] = [data.initial, Infinity, false, false];
    render();
  }

  // Shift one train from baseDepartures, and the others as far as the minimum headway requires
  function shiftTrain(train, minutes, baseDepartures) {
    const time = clamp(Math.round(baseDepartures[train] + minutes), ...getBounds(train));
    departures = baseDepartures.map((baseTime, other) => {
      const limit = time + (other - train) * data.minHeadway;
      if (other === train) return time;
      return other < train ? Math.min(baseTime, limit) : Math.max(baseTime, limit);
    });
    render();
  }

  function handleKey(train, event) {
    const minutes = {
      ArrowLeft: -1, ArrowDown: -1, ArrowRight: 1, ArrowUp: 1, PageDown: -5, PageUp: 5, Home: start - end, End: end - start,
    }[event.key];
    if (!minutes) return;
    event.preventDefault();
    event.stopPropagation(); // the book's theme navigates on an arrow key
    shiftTrain(train, minutes, departures);
  }

  track.onpointerdown = (event) => {
    const handle = event.target.closest("[role=slider]");
    if (!handle || event.button || !event.isPrimary) return;
    drag = { train: handles.indexOf(handle), startX: event.clientX, baseDepartures: departures };
    track.setPointerCapture(event.pointerId);
    event.preventDefault();
    handle.focus({ preventScroll: true });
  };
  track.onpointermove = (event) => {
    if (drag && event.isPrimary) shiftTrain(drag.train, (event.clientX - drag.startX) / getPixelsPerMinute(), drag.baseDepartures);
  };
  // The browser cancels the pointer when it recognises a vertical swipe, and scrolls the page
  track.onpointerup = track.onpointercancel = (event) => {
    if (drag && event.type === "pointercancel") departures = drag.baseDepartures;
    drag = null;
    render();
  };

  function render() {
    const evaluation = evaluateTimetable(data, departures);
    wasOptimumShown ||= isOptimumShown;
    if (!wasOptimumShown && !drag) lowestCost = Math.min(lowestCost, evaluation.cost);
    tiles.replaceChildren();
    const labels = { cost: "Cost (min)", meanWait: "Mean wait (min)", deniedBoarding: "Denied boarding", unserved: "Unserved" };
    for (const [key, label] of Object.entries(labels)) {
      const formatValue = label.endsWith("(min)") ? (value) => value.toFixed(2) : formatCount;
      const tile = addElement(tiles, "div", { "data-metric": key, "data-value": evaluation[key] }, label);
      addElement(tile, "b", {}, formatValue(evaluation[key]));
      if (isOptimumShown) addElement(tile, "small", {}, `Optimum: ${formatValue(optimum[key])}`);
    }
    showButton.ariaPressed = isOptimumShown;
    copyButton.hidden = !isOptimumShown;
    const excessPercent = 100 * Math.max(evaluation.cost / optimum.cost - 1, 0);
    status.textContent = isOptimumShown
      ? `Your timetable costs ${excessPercent.toFixed(1)}% more than the optimum, drawn in blue.`
      : `Your lowest cost ${wasOptimumShown ? "before you saw the optimum" : "so far"}: ${lowestCost.toFixed(2)} minutes.`;
    drawHandles(evaluation);
    drawPanels(evaluation);
  }

  // Handles never overlap: they alternate between rows, and a leader joins each to its time
  function drawHandles({ isFull }) {
    const rowCount = Math.ceil((handles.length * HANDLE_SPACING) / (0.65 * getWidth()));
    const xByRow = Array.from({ length: rowCount }, (_, row) => (
      separatePositions(departures.filter((_, train) => train % rowCount === row).map(toX), HANDLE_SPACING, getWidth())
    ));
    track.style.height = `${LEADER_HEIGHT + rowCount * HANDLE_SPACING}px`;
    leaders.replaceChildren();
    handles.forEach((handle, train) => {
      const [row, time] = [train % rowCount, departures[train]];
      const [x, y] = [xByRow[row][Math.floor(train / rowCount)], LEADER_HEIGHT + row * HANDLE_SPACING];
      addElement(leaders, "path", { d: `M${toX(time)},0 L${x},${LEADER_HEIGHT} V${y}`, stroke: "#888", fill: "none" });
      Object.assign(handle.style, { left: `${x}px`, top: `${y}px` });
      handle.classList.toggle("railtt-full", isFull[train]);
      handle.querySelector("time").textContent = formatClock(time);
      if (train === lastTrain) return;
      [handle.ariaValueMin, handle.ariaValueMax] = getBounds(train);
      handle.ariaValueNow = time;
      handle.ariaValueText = formatClock(time) + (isFull[train] ? ", full" : "");
    });
  }

  function drawPanels({ getQueueLength }) {
    svg.replaceChildren();
    const queue = sampleTimes.map(getQueueLength);
    const [top, bottom, queueLimit] = [92, 240, Math.max(minQueueLimit, ...queue)];
    const formatPoints = (lengths) => lengths.map((length, i) => [toX(sampleTimes[i]), bottom - ((bottom - top) * length) / queueLimit]).join(" ");

    for (const time of listClockTicks(start, axisEnd, toX)) {
      addLine(svg, toX(time), top, toX(time), bottom, "#eee");
      addText(svg, toX(time), bottom + 14, formatClock(time), { "text-anchor": "middle" });
    }
    addText(svg, LEFT_MARGIN, 11, "Arrival rate", { "font-weight": "bold" });
    const maxRate = Math.max(...rates);
    const ratePoints = rates.map((rate, i) => [toX(start + ((end - start) * (i + 0.5)) / rates.length), 62 - (44 * rate) / maxRate]);
    addElement(svg, "polygon", { points: `${toX(start)},62 ${ratePoints.join(" ")} ${toX(end)},62`, fill: "#bbb" });

    addText(svg, LEFT_MARGIN, top - 9, "Queue length, all stations (passengers)", { "font-weight": "bold" });
    for (const [y, length] of [[top, queueLimit], [bottom, 0]]) {
      addLine(svg, LEFT_MARGIN, y, toX(axisEnd), y, "#ccc");
      addText(svg, LEFT_MARGIN - 5, y + 4, formatCount(length), { "text-anchor": "end" });
    }
    const points = `${formatPoints(queue)} ${toX(axisEnd)},${bottom}`;
    addElement(svg, "polygon", { class: "queue", points, fill: "#E69F00", "fill-opacity": 0.75 });
    if (!isOptimumShown) return;
    addElement(svg, "polyline", { points: formatPoints(optimalQueue), fill: "none", stroke: "#0072B2", "stroke-width": 2 });
    for (const time of data.optimum) addElement(svg, "path", { class: "optimum", d: `M${toX(time)},269 l-5,-10 h10 z`, fill: "#0072B2" });
  }

  reset();
  new ResizeObserver(render).observe(svg);
});

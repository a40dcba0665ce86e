mountWidgets("surfaces", (container, data) => {
  if (!document.createElement("canvas").getContext("webgl")) throw new Error("WebGL is unavailable");
  const plot = addElement(container, "div", { class: "railtt-scene", role: "img", "aria-label": data.alt });
  const footer = addElement(container, "div", { class: "railtt-buttons" });
  addButton(footer, "Reset view", () => Plotly.relayout(plot, { "scene.camera": createCamera() }));
  addElement(footer, "small", {}, "Drag to rotate. Point at a surface to read its values.");

  const { x, y, titles } = data;
  const hovertemplate = [..."xyz"].map((axis, i) => `${titles[i]}: %{${axis}:.4~r}`).join("<br>");
  const createCurve = (x, y, z, color, width) => ({
    type: "scatter3d", mode: "lines", x, y, z, line: { color, width }, showlegend: false, hoverinfo: "skip",
  });
  const minZ = Math.min(...data.surfaces.flatMap(({ z }) => z.flat()).filter((z) => z !== null));
  const traces = [
    ...data.surfaces.map(({ name, z, colour }) => ({
      type: "surface", name, x, y, z, hovertemplate,
      // Opaque, because Plotly does not depth-sort translucent surfaces that intersect
      colorscale: [[0, colour], [1, colour]], showscale: false, showlegend: true,
    })),
    ...x.map((row, i) => createCurve(row, y[i], row.map(() => minZ), "#8C8C8C", 3)),
    ...(data.curve ? [createCurve(...data.curve, "#262626", 8)] : []),
  ];

  const isNarrow = container.clientWidth < 500;
  const distance = isNarrow ? 2 : 1.5;
  const createCamera = () => ({ eye: { x: distance, y: distance, z: 0.9 }, center: { x: 0, y: 0, z: -0.2 } });
  const [xaxis, yaxis, zaxis] = titles.map((text) => ({ title: { text }, nticks: isNarrow ? 4 : 6 }));
  const layout = {
    height: Math.min(520, plot.clientWidth),
    margin: { l: 0, r: 0, t: 0, b: 0 },
    legend: { orientation: "h", x: 0, y: 1 },
    scene: { xaxis, yaxis, zaxis, camera: createCamera(), aspectmode: "cube" },
  };

  // Plotly cancels these events, which blocks scrolling. A horizontal swipe is handled here instead.
  for (const type of ["wheel", "touchstart", "touchmove", "touchend"]) {
    plot.addEventListener(type, (event) => event.stopPropagation(), { capture: true, passive: true });
  }
  plot.onpointermove = ({ pointerType, movementX }) => {
    if (pointerType !== "touch") return;
    const { x, y, z } = plot.layout.scene.camera.eye;
    const [radius, azimuth] = [Math.hypot(x, y), Math.atan2(y, x) - movementX / 100];
    Plotly.relayout(plot, { "scene.camera.eye": { x: radius * Math.cos(azimuth), y: radius * Math.sin(azimuth), z } });
  };
  return Plotly.newPlot(plot, traces, layout, { displayModeBar: false, responsive: true, scrollZoom: false });
});

"use strict";

const data = JSON.parse(document.getElementById("data").textContent);
const viewer = document.getElementById("viewer");
const controls = document.getElementById("controls");
const control = (id) => document.getElementById(id);
const number = (id) => Number(control(id).value);
const all = (selector) => [...viewer.querySelectorAll(selector)];

// From black through violet and orange to pale yellow, with steadily rising lightness.
const HEAT = [[0, 0, 0], [70, 20, 110], [180, 55, 100], [245, 135, 35], [255, 250, 180]];
const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };

// The point at the middle of every view, as shares of the image's width and height.
let centre = [0.5, 0.5];
let newestDrawing = 0;

const grey = (share) => Array(3).fill(255 * Math.min(share, 1));

function heat(share) {
  const place = share * (HEAT.length - 1);
  const step = Math.min(Math.floor(place), HEAT.length - 2);
  return HEAT[step].map((value, channel) => value + (HEAT[step + 1][channel] - value) * (place - step));
}

// The colour of each stored level. All but the pattern store the root of their value.
function palette(layer) {
  const colour = {
    pattern: grey,
    image: (root) => grey(root ** 2 * number("brightness")),
    difference: (root) => grey(root ** 2 * number("brightness") * number("amplification")),
    g: (root) => heat(root ** 2),
  }[layer];
  return Array.from({ length: 256 }, (_, level) => colour(level / 255));
}

async function load(canvas) {
  const planes = data.pictures[canvas.dataset.name];
  const picture = new Image();
  picture.src = planes[Math.min(number("plane"), planes.length - 1)];
  await new Promise((resolve) => picture.addEventListener("load", resolve));
  return picture;
}

function paint(canvas, picture) {
  [canvas.width, canvas.height] = [picture.width, picture.height];
  const context = canvas.getContext("2d", { willReadFrequently: true });
  context.drawImage(picture, 0, 0);
  const pixels = context.getImageData(0, 0, canvas.width, canvas.height);
  const colours = palette(canvas.dataset.layer);
  for (let at = 0; at < pixels.data.length; at += 4) pixels.data.set(colours[pixels.data[at]], at);
  context.putImageData(pixels, 0, 0);
}

function move(right = 0, down = 0) {
  const zoom = number("zoom");
  const margin = 0.5 / zoom;
  centre = [right, down].map((step, axis) => Math.min(Math.max(centre[axis] + step / zoom, margin), 1 - margin));
  const [x, y] = centre.map((share) => `${100 * (0.5 - share)}%`);
  for (const canvas of all(".view[tabindex] canvas")) canvas.style.transform = `scale(${zoom}) translate(${x}, ${y})`;
  viewer.classList.toggle("zoomed", zoom > 1);
}

async function draw() {
  const drawing = ++newestDrawing;
  viewer.ariaBusy = "true";
  for (const cards of all(".cards")) cards.hidden = cards.dataset.trial !== control("trial").value;
  for (const layer of ["difference", "g"]) {
    for (const figure of all(`figure.${layer}`)) figure.hidden = !control(`show-${layer}`).checked;
  }
  control("plane-text").value = control("plane").ariaValueText = data.planes[number("plane")];
  for (const id of ["zoom", "brightness", "amplification"]) control(`${id}-text`).value = `\u00d7${number(id)}`;
  for (const label of all(".amplification")) label.textContent = number("amplification");
  move();
  const canvases = all(".cards:not([hidden]) figure:not([hidden]) .view canvas");
  const pictures = await Promise.all(canvases.map(load));
  if (drawing !== newestDrawing) return;
  canvases.forEach((canvas, index) => paint(canvas, pictures[index]));
  viewer.ariaBusy = "false";
}

function letPan(view) {
  let last = null;
  view.addEventListener("pointerdown", (event) => {
    view.setPointerCapture(event.pointerId);
    last = event;
  });
  view.addEventListener("pointermove", (event) => {
    if (!view.hasPointerCapture(event.pointerId)) return;
    move((last.clientX - event.clientX) / view.clientWidth, (last.clientY - event.clientY) / view.clientHeight);
    last = event;
  });
  view.addEventListener("keydown", (event) => {
    if (!(event.key in ARROWS) || number("zoom") === 1) return;
    event.preventDefault();
    move(...ARROWS[event.key].map((step) => step / 8));
  });
}

function paintScale(canvas) {
  const context = canvas.getContext("2d");
  for (let x = 0; x < canvas.width; x++) {
    context.fillStyle = `rgb(${heat(x / (canvas.width - 1)).join(" ")})`;
    context.fillRect(x, 0, 1, 1);
  }
}

viewer.style.setProperty("--aspect", data.aspect);
viewer.style.setProperty("--cards", viewer.querySelector(".cards").children.length);
all(".view[tabindex]").forEach(letPan);
all(".colours").forEach(paintScale);
controls.addEventListener("input", draw);
controls.addEventListener("submit", (event) => event.preventDefault());
controls.addEventListener("reset", () => {
  // The controls have their first values only after this event.
  viewer.ariaBusy = "true";
  setTimeout(draw);
});
draw();

// The report's 3D view. It paints far to near on a plain canvas, so it also works where there is no WebGL.
"use strict";
const element = (id) => document.getElementById(id);
const bytes = (text) => Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
const scene = JSON.parse(element("scene").textContent);
const colours = bytes(scene.colours), discColours = bytes(scene.discColours ?? "");
const [triangles, points, lines, path, loops, discs] = ["triangles", "points", "lines", "path", "loops", "discs"].map(
  (name) => new Float32Array(bytes(scene[name] ?? "").buffer));
const discCentres = discs.filter((_, i) => i % 7 < 3); // then come a normal and a radius
const canvas = element("view"), pen = canvas.getContext("2d");
const TRIANGLES_WHILE_DRAGGING = 15000;
let view, dragging = false, queued = false;

// Frames the path and most of the scene, so that a few far landmarks do not shrink the rest.
function reset() {
  const shapes = [discCentres, triangles].find((xyz) => xyz.length) ?? points;
  const ranges = [0, 1, 2].map((axis) => {
    const sorted = (xyz) => xyz.filter((value, i) => i % 3 === axis && isFinite(value)).sort();
    const most = sorted(shapes), all = sorted(path), cut = Math.floor(0.02 * most.length);
    const ends = [most[cut], most[most.length - 1 - cut], all[0], all[all.length - 1]].filter(isFinite);
    return ends.length ? [Math.min(...ends), Math.max(...ends)] : [0, 0];
  });
  const size = Math.max(Math.hypot(...ranges.map(([low, high]) => high - low)), 1);
  view = { centre: ranges.map(([low, high]) => (low + high) / 2), distance: 1.45 * size, yaw: bestYaw(), pitch: 0.7 };
  // Without gravity, z is only the camera's first up, so the map looks right only from behind that first view.
  if (!scene.hasGravity) Object.assign(view, { distance: 1.1 * size, yaw: Math.PI, pitch: 0.1 });
}

// The side from which most of the map shows its front.
function bestYaw() {
  let x = 0, y = 0;
  for (let i = 0; i < triangles.length; i += 9) {
    const [nx, ny] = normal(i);
    x += nx;
    y += ny;
  }
  for (let i = 0; i < discs.length; i += 7) {
    x += discs[i + 3] * discs[i + 6] ** 2;
    y += discs[i + 4] * discs[i + 6] ** 2;
  }
  return Math.atan2(y, x) + 0.35;
}

function normal(i) {
  const [a, b] = [3, 6].map((corner) => [0, 1, 2].map((axis) => triangles[i + corner + axis] - triangles[i + axis]));
  return [a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]];
}

const fills = Array.from({ length: triangles.length / 9 }, (_, t) => {
  const [x, y, z] = normal(9 * t);
  const light = 0.55 + (0.45 * Math.abs(0.5 * x + 0.3 * y + 0.81 * z)) / (Math.hypot(x, y, z) || 1);
  return `rgb(${Array.from(colours.subarray(3 * t, 3 * t + 3), (value) => Math.round(value * light))})`;
});

function axes() {
  const [cy, sy, cp, sp] = [Math.cos(view.yaw), Math.sin(view.yaw), Math.cos(view.pitch), Math.sin(view.pitch)];
  return { right: [-sy, cy, 0], up: [-sp * cy, -sp * sy, cp], back: [cp * cy, cp * sy, sp] };
}

// Pixel x, pixel y and depth of each point; NaN behind the eye, which the canvas skips.
function project(xyz) {
  const { right, up, back } = axes(), out = new Float32Array(xyz.length), focal = 1.5 * canvas.height;
  for (let i = 0; i < xyz.length; i += 3) {
    const x = xyz[i] - view.centre[0], y = xyz[i + 1] - view.centre[1], z = xyz[i + 2] - view.centre[2];
    const depth = view.distance - (x * back[0] + y * back[1] + z * back[2]), scale = depth > 0.05 ? focal / depth : NaN;
    out[i] = canvas.width / 2 + scale * (x * right[0] + y * right[1]);
    out[i + 1] = canvas.height / 2 - scale * (x * up[0] + y * up[1] + z * up[2]);
    out[i + 2] = depth;
  }
  return out;
}

function drawMesh() {
  const p = project(triangles), shown = [], backs = element("backs").checked;
  const stride = dragging ? Math.ceil(fills.length / TRIANGLES_WHILE_DRAGGING) : 1;
  for (let i = 0; i < p.length; i += 9 * stride) {
    const turn = (p[i + 3] - p[i]) * (p[i + 7] - p[i + 1]) - (p[i + 6] - p[i]) * (p[i + 4] - p[i + 1]);
    if (turn < 0 || (backs && turn > 0)) shown.push([p[i + 2] + p[i + 5] + p[i + 8], i]);
  }
  pen.strokeStyle = "rgba(0, 0, 0, 0.2)";
  pen.lineWidth = 0.5;
  for (const [, i] of shown.sort((a, b) => b[0] - a[0])) {
    pen.fillStyle = fills[i / 9];
    pen.beginPath();
    for (const corner of [0, 3, 6]) pen.lineTo(p[i + corner], p[i + corner + 1]);
    pen.closePath();
    pen.fill();
    if (!dragging) pen.stroke();
  }
}

// Each disc is a square of pixels, kept where it is the nearest so far.
function drawDense() {
  const { width, height } = canvas, { back } = axes(), p = project(discCentres), backs = element("backs").checked;
  const image = pen.createImageData(width, height), pixels = new Uint32Array(image.data.buffer);
  const nearest = new Float32Array(width * height).fill(Infinity);
  const [ex, ey, ez] = view.centre.map((value, axis) => value + view.distance * back[axis]);
  for (let i = 0, d = 0; i < p.length; i += 3, d += 7) {
    const facing = (ex - discs[d]) * discs[d + 3] + (ey - discs[d + 1]) * discs[d + 4] + (ez - discs[d + 2]) * discs[d + 5];
    if (facing < 0 && !backs) continue;
    const half = Math.min(Math.max((1.1 * height * discs[d + 6]) / p[i + 2], 0.5), 20);
    const colour = 0xff000000 | (discColours[i + 2] << 16) | (discColours[i + 1] << 8) | discColours[i];
    for (let y = Math.max(Math.round(p[i + 1] - half), 0); y < Math.min(p[i + 1] + half, height); y++) {
      for (let x = Math.max(Math.round(p[i] - half), 0); x < Math.min(p[i] + half, width); x++) {
        if (p[i + 2] >= nearest[y * width + x]) continue;
        nearest[y * width + x] = p[i + 2];
        pixels[y * width + x] = colour;
      }
    }
  }
  pen.putImageData(image, 0, 0);
}

// Segments from each point to the next: every one for a path (step 3), every other for lines (step 6).
function drawSegments(xyz, step, colour, width) {
  const p = project(xyz);
  Object.assign(pen, { strokeStyle: colour, lineWidth: width * devicePixelRatio, lineCap: "round" });
  pen.beginPath();
  for (let i = 0; i + 3 < p.length; i += step) {
    if (isNaN(p[i] + p[i + 3])) continue;
    pen.moveTo(p[i], p[i + 1]);
    pen.lineTo(p[i + 3], p[i + 4]);
  }
  pen.stroke();
}

function drawRings(xyz) {
  const p = project(xyz);
  Object.assign(pen, { strokeStyle: "#ff4fd8", lineWidth: 2.5 * devicePixelRatio });
  for (let i = 0; i < p.length; i += 3) {
    pen.beginPath();
    pen.arc(p[i], p[i + 1], 7 * devicePixelRatio, 0, 2 * Math.PI);
    pen.stroke();
  }
}

function draw() {
  queued = false;
  canvas.width = canvas.clientWidth * devicePixelRatio;
  canvas.height = canvas.clientHeight * devicePixelRatio;
  if (element("dense").checked) drawDense();
  if (element("mesh").checked) drawMesh();
  if (element("points").checked) {
    const p = project(points), side = 1.5 * devicePixelRatio;
    pen.fillStyle = "#8ee6a0";
    for (let i = 0; i < p.length; i += 3) pen.fillRect(p[i], p[i + 1], side, side);
  }
  if (element("lines").checked) drawSegments(lines, 6, "#ffe66d", 1);
  if (element("path").checked) {
    drawSegments(path, 3, "#000", 4); // an outline, since a plane can have any colour
    drawSegments(path, 3, "#fff", 2);
  }
  if (element("loops").checked) drawRings(loops);
}

function redraw() {
  if (!queued) requestAnimationFrame(draw);
  queued = true;
}

canvas.onpointerdown = (event) => {
  dragging = true;
  canvas.setPointerCapture(event.pointerId);
};
canvas.onpointerup = canvas.onpointercancel = () => {
  dragging = false;
  redraw();
};
canvas.onpointermove = ({ movementX, movementY, shiftKey, buttons }) => {
  if (!dragging) return;
  if (shiftKey || buttons > 1) {
    const { right, up } = axes(), metres = view.distance / (1.5 * canvas.clientHeight);
    view.centre = view.centre.map((value, axis) => value + metres * (movementY * up[axis] - movementX * right[axis]));
  } else {
    view.yaw -= 0.007 * movementX;
    view.pitch = Math.max(-1.57, Math.min(1.57, view.pitch + 0.007 * movementY));
  }
  redraw();
};
canvas.onwheel = (event) => {
  event.preventDefault();
  view.distance *= Math.exp(0.12 * Math.sign(event.deltaY));
  redraw();
};
canvas.ondblclick = () => {
  reset();
  redraw();
};
canvas.oncontextmenu = (event) => event.preventDefault();
window.onresize = document.onchange = redraw;
element("dense").checked = discs.length > 0;
element("dense").parentElement.hidden = !discs.length;
element("loops").parentElement.hidden = !loops.length;
element("mesh").checked = element("lines").checked = !discs.length;
element("points").checked = !discs.length && !triangles.length;
reset();
draw();

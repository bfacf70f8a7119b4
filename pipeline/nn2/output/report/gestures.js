// The wheel, a drag, a pinch and a tap on a canvas, by mouse or by fingers.
"use strict";

// A pointer that has gone further than this has dragged, and not tapped.
const TAP_PX = 6;

// The middle of the pointers, and their distance if there are two.
function gripOf(pointers) {
  const [first, second = first] = pointers.values();
  return { x: (first.x + second.x) / 2, y: (first.y + second.y) / 2, span: Math.hypot(first.x - second.x, first.y - second.y) };
}

function followGestures(canvas, { move, zoom, hover, tap }) {
  const pointers = new Map();
  const hold = (event) => pointers.set(event.pointerId, { x: event.offsetX, y: event.offsetY });
  let travelled = 0;
  canvas.onpointerdown = (event) => {
    travelled = pointers.size ? Infinity : 0;
    hold(event);
    canvas.setPointerCapture(event.pointerId);
  };
  canvas.onpointermove = (event) => {
    if (!pointers.has(event.pointerId)) return hover(event);
    const before = gripOf(pointers);
    const now = gripOf(hold(event));
    travelled += Math.hypot(now.x - before.x, now.y - before.y);
    move(now.x - before.x, now.y - before.y);
    if (before.span && now.span) zoom(now.span / before.span, now.x, now.y);
  };
  canvas.onpointerup = canvas.onpointercancel = (event) => pointers.delete(event.pointerId);
  canvas.onclick = (event) => travelled < TAP_PX && tap(event);
  const roll = (event) => {
    event.preventDefault();
    zoom(ZOOM_STEP ** -Math.sign(event.deltaY), event.offsetX, event.offsetY);
  };
  canvas.addEventListener("wheel", roll, { passive: false });
}

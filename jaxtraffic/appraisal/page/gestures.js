"use strict";

const ZOOM_PER_PIXEL = 1.003; // Of the wheel.
const SLOP = { mouse: 4, touch: 12, pen: 8 }; // Pixels that a press may move and still be a click or a tap.
const SCROLLING = 400; // Milliseconds after the page has scrolled, in which the wheel still belongs to it.
const STRIDE = 80; // Pixels that an arrow key moves.

/** The middle of one or two fingers, and how far apart they are. */
function grip(fingers) {
  const [one, other = one] = fingers.values();
  const middle = [(one[0] + other[0]) / 2, (one[1] + other[1]) / 2];
  return { middle, spread: Math.hypot(one[0] - other[0], one[1] - other[1]) || 1 };
}

/**
 * Let the mouse, fingers and keys move the camera. `point(offset, isFinger)` asks for the figures at a
 * place, and `point(null)` puts them away.
 */
function connectGestures(frame, camera, point) {
  const fingers = new Map();
  let isDragging = false;
  frame.onpointerdown = (event) => {
    if (event.button) return;
    frame.setPointerCapture(event.pointerId);
    isDragging = fingers.set(event.pointerId, camera.offset(event)).size > 1;
  };
  frame.onpointermove = (event) => {
    const offset = camera.offset(event);
    if (!fingers.has(event.pointerId)) return point(camera.isAtRest ? offset : null);
    const before = grip(fingers);
    const [across, up] = offset.map((value, k) => Math.abs(value - before.middle[k]));
    // One finger that moves up or down is scrolling the page.
    const moved = event.pointerType === "touch" ? across * (across > up) : Math.hypot(across, up);
    if (!(isDragging ||= moved > (SLOP[event.pointerType] ?? SLOP.mouse))) return;
    const after = grip(fingers.set(event.pointerId, offset));
    camera.carry(before.middle, after.middle, after.spread / before.spread);
  };
  frame.onpointerup = (event) => {
    const pressed = fingers.get(event.pointerId);
    fingers.delete(event.pointerId);
    if (pressed && !isDragging) point(pressed, event.pointerType === "touch");
  };
  frame.onpointercancel = (event) => fingers.delete(event.pointerId);
  frame.onpointerleave = (event) => event.pointerType === "mouse" && point(null);
  const keepTwoFingers = (event) => event.touches.length > 1 && event.cancelable && event.preventDefault();
  frame.addEventListener("touchmove", keepTwoFingers, { passive: false });
  frame.ondblclick = (event) => camera.carry(camera.offset(event), camera.offset(event), 2);

  let scrolledAt = -Infinity;
  addEventListener("scroll", (event) => (scrolledAt = event.timeStamp));
  frame.onwheel = (event) => {
    if (event.timeStamp - scrolledAt < SCROLLING && !event.ctrlKey) return;
    event.preventDefault();
    const pixels = event.deltaY * (event.deltaMode === event.DOM_DELTA_PIXEL ? 1 : 30);
    camera.carry(camera.offset(event), camera.offset(event), ZOOM_PER_PIXEL ** -pixels);
  };

  const move = (right, up, magnification) => () => camera.carry([right, up], [0, 0], magnification);
  const keys = {
    ArrowLeft: move(-STRIDE, 0),
    ArrowRight: move(STRIDE, 0),
    ArrowUp: move(0, STRIDE),
    ArrowDown: move(0, -STRIDE),
    "+": move(0, 0, 2),
    "=": move(0, 0, 2),
    "-": move(0, 0, 1 / 2),
    Home: () => camera.showAll(),
    Enter: () => point([0, 0], true),
    Escape: () => point(null),
  };
  frame.onkeydown = (event) => {
    if (!keys[event.key] || event.ctrlKey || event.metaKey || event.altKey) return;
    event.preventDefault();
    keys[event.key]();
  };
}

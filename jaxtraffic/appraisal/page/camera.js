"use strict";

const SETTLING = 150; // Milliseconds of rest before a moved map is drawn anew.

const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

/** The view that fits a network of this size into a window, with a margin. */
function wholeView([across, up], width, height) {
  return { x: across / 2, y: up / 2, pixel: Math.max(across / (width - 44), up / (height - 44)) || 1 };
}

/**
 * What the window looks at: a centre `x`, `y`, and `pixel` map units per pixel.
 *
 * Drawing a city takes several frames. So a gesture only slides and scales the sheet that was drawn last,
 * which costs the same on any network, and `onRest` draws a new one afterwards.
 */
class Camera {
  constructor(frame, sheet, onMove, onRest) {
    Object.assign(this, { frame, sheet, onMove, onRest });
    // A window that opens hidden, as in a notebook's folded cell, gets its size later.
    new ResizeObserver(() => this.isCarried || this.showAll()).observe(frame);
  }

  get whole() {
    return wholeView(this.size, this.frame.clientWidth, this.frame.clientHeight);
  }

  get isAtRest() {
    return Boolean(this.drawn) && this.drawn === this.view;
  }

  /** Pixels right of and above the window's centre. */
  offset({ clientX, clientY }) {
    const box = this.frame.getBoundingClientRect();
    return [clientX - box.left - box.width / 2, box.top + box.height / 2 - clientY];
  }

  place([right, up]) {
    return [this.view.x + right * this.view.pixel, this.view.y + up * this.view.pixel];
  }

  showAll() {
    this.isCarried = false;
    if (this.frame.clientWidth) this.look(this.whole);
  }

  /** Put a place in the centre, with at most `pixel` map units per pixel. */
  centre([x, y], pixel) {
    this.isCarried = true;
    this.look({ x, y, pixel: Math.min(pixel, this.view.pixel) });
    this.rest();
  }

  /** Bring the place at one offset to another, magnified. */
  carry(from, [right, up], magnification = 1) {
    this.isCarried = true;
    const [x, y] = this.place(from);
    const pixel = clamp(this.view.pixel / magnification, this.whole.pixel / 500, 2 * this.whole.pixel);
    this.look({ x: x - right * pixel, y: y - up * pixel, pixel });
  }

  look(view) {
    if (this.view && ["x", "y", "pixel"].every((key) => view[key] === this.view[key])) return;
    this.view = view;
    this.onMove();
    if (!this.drawn) return this.rest();
    const { drawn } = this;
    const shift = `${(drawn.x - view.x) / view.pixel}px, ${(view.y - drawn.y) / view.pixel}px`;
    this.sheet.style.transform = `translate(${shift}) scale(${drawn.pixel / view.pixel})`;
    clearTimeout(this.timer);
    this.timer = setTimeout(() => this.rest(), SETTLING);
  }

  /** Draw the present view now. */
  rest() {
    clearTimeout(this.timer);
    if (!this.view) return;
    this.onRest(this.view);
    this.drawn = this.view;
    this.sheet.style.transform = "";
  }
}

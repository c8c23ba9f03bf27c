"use strict";

const THINNEST_COLOURED = 1.2; // Pixels. A thinner line has no colour to speak of.
const SHORTEST_PIECE = 2; // Pixels. Finer bends would cost time and not show.
const MOST_LABELS = 160; // Zones in view. More names than this would hide the map.
const LETTER = 6.4; // Pixels: the width of a digit in a zone's name.

function runningSum(steps) {
  let sum = 0;
  return Int32Array.from(steps, (step) => (sum += step));
}

/** A network's lines as arrays: link `k` has the points from `starts[k]` up to `starts[k + 1]`. */
function withPoints(network) {
  const [x, y] = network.steps.map(runningSum);
  return { ...network, x, y, starts: runningSum([0, ...network.counts]) };
}

function shape(tag, attributes, ...children) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

/**
 * One layer of a map, as SVG of this width and height. Bands lie side by side in pixels, so their lines are
 * traced for each view. All lengths here are in pixels, with the origin at the view's centre and y downwards.
 */
class Drawing {
  constructor(network, layer, state, view, width, height) {
    Object.assign(this, { network, layer, view, width, height });
    this.state = Math.min(state, layer.states.length - 1);
    this.boldness = clamp(Math.sqrt(network.typicalLength / view.pixel / 50), 0.45, 1.25);
    this.traces = layer.swatches.map((swatch) => this.blankTrace(swatch));
    layer.states[this.state].forEach((swatch, link) => {
      if (swatch >= 0 && this.isNear(link)) this.trace(link, this.traces[swatch]);
    });
    this.traces.sort((one, other) => one.swatch.strength - other.swatch.strength);
    this.radius = clamp((0.85 * network.zoneSpacing) / view.pixel, 11, 28) / 2;
    this.discs = layer.zones ? this.discsInView() : [];
  }

  paint(svg) {
    const { width, height } = this;
    svg.setAttribute("viewBox", [-width / 2, -height / 2, width, height].join(" "));
    const bands = this.traces.filter(({ x }) => x.length).map((trace) => this.path(trace));
    const discs = this.discs.map(({ x, y, swatch }) => shape("circle", { cx: x, cy: y, r: this.radius, fill: swatch.colour }));
    svg.replaceChildren(...bands, ...discs, ...this.labels());
  }

  path({ swatch, width, x, y }) {
    let d = "";
    x.forEach((_, k) => {
      if (!isNaN(x[k])) d += `${isNaN(x[k - 1]) ? "M" : "L"}${x[k].toFixed(1)} ${y[k].toFixed(1)}`;
    });
    const dashes = swatch.dotted ? `0.1 ${2 * width + 1}` : "none";
    return shape("path", { d, stroke: swatch.colour, "stroke-width": width, "stroke-dasharray": dashes });
  }

  /** A zone's name goes inside its disc if it fits, or else beside it where it hides no other name. */
  labels() {
    if (this.discs.length > MOST_LABELS) return [];
    const taken = [];
    return this.discs.toReversed().flatMap(({ zone, x, y, swatch }) => {
      const name = this.network.zones[zone];
      const half = (LETTER * name.length) / 2;
      const fits = half < this.radius - 0.5;
      const at = fits ? x : x + (x > 0 ? -1 : 1) * (this.radius + half + 2);
      if (taken.some((other) => Math.abs(other.y - y) < 11 && Math.abs(other.at - at) < other.half + half + 1)) return [];
      taken.push({ at, y, half });
      return shape("text", { x: at, y, class: fits ? (swatch.strength > 0.7 ? "light" : "") : "beside" }, name);
    });
  }

  toPixels(x, y) {
    return [(x - this.view.x) / this.view.pixel, (this.view.y - y) / this.view.pixel];
  }

  discsInView() {
    const [across, up] = this.network.zonePoints;
    const { swatches, state } = this.layer.zones;
    return state
      .map((k, zone) => {
        const [x, y] = this.toPixels(across[zone], up[zone]);
        return { zone, x, y, swatch: swatches[k] };
      })
      .filter(({ x, y }) => Math.abs(x) < this.width / 2 && Math.abs(y) < this.height / 2)
      .sort((one, other) => one.swatch.strength - other.swatch.strength);
  }

  isNear(link) {
    const { network, view } = this;
    const [across, up] = [(view.pixel * this.width) / 2, (view.pixel * this.height) / 2];
    let beyond = 0b1111; // The sides that every point so far lies beyond.
    for (let k = network.starts[link]; beyond && k < network.starts[link + 1]; k++) {
      const [x, y] = [network.x[k] - view.x, network.y[k] - view.y];
      beyond &= (x < -across) | ((x > across) << 1) | ((y < -up) << 2) | ((y > up) << 3);
    }
    return !beyond;
  }

  blankTrace(swatch) {
    const width = Math.max(swatch.width * this.boldness, swatch.strength ? THINNEST_COLOURED : 0);
    return { swatch, width, x: [], y: [], link: [] };
  }

  /** Add a link's line, moved to its right, to `trace`. NaN lifts the pen. */
  trace(link, trace) {
    const { x, y, starts } = this.network;
    const last = starts[link + 1] - 1;
    const kept = [starts[link]];
    for (let k = kept[0] + 1; k <= last; k++) {
      const from = kept.at(-1);
      if (k === last || Math.abs(x[k] - x[from]) + Math.abs(y[k] - y[from]) > SHORTEST_PIECE * this.view.pixel) kept.push(k);
    }
    const shift = this.layer.shifts[this.state][link] * this.boldness * this.view.pixel;
    kept.forEach((k, place) => {
      const [from, to] = [kept[place - 1] ?? k, kept[place + 1] ?? k];
      const [dx, dy] = [x[to] - x[from], y[to] - y[from]];
      const sideways = shift / (Math.hypot(dx, dy) || 1);
      const [right, down] = this.toPixels(x[k] + dy * sideways, y[k] - dx * sideways);
      trace.x.push(right);
      trace.y.push(down);
      trace.link.push(link);
    });
    trace.x.push(NaN);
    trace.y.push(NaN);
    trace.link.push(link);
    return trace;
  }

  /**
   * The zone or link that is painted at a point, or else the one whose edge is nearest, within `reach`.
   * Marks are visited in the order of painting, so of those that cover the point, the top one wins.
   */
  at(px, py, reach) {
    let best = { outside: reach, distance: 0 };
    const consider = (distance, half, mark, group) => {
      const outside = Math.max(distance - half, 0);
      const isOnTop = outside === best.outside && (group !== best.group || distance <= best.distance);
      if (outside < best.outside || isOnTop) best = { outside, distance, group, mark };
    };
    for (const trace of this.traces) {
      const { x, y, width } = trace;
      for (let k = 0; k + 1 < x.length; k++) {
        const dx = x[k + 1] - x[k], dy = y[k + 1] - y[k], ex = px - x[k], ey = py - y[k];
        const part = clamp((ex * dx + ey * dy) / (dx * dx + dy * dy || 1), 0, 1);
        const squared = (ex - part * dx) ** 2 + (ey - part * dy) ** 2;
        if (squared <= (reach + width) ** 2) consider(Math.sqrt(squared), width / 2, { link: trace.link[k] }, trace);
      }
    }
    // Where zones are shown they are the subject, so one in reach goes before any road.
    const road = best.mark;
    best = { outside: reach / 2, distance: 0 };
    for (const disc of this.discs) consider(Math.hypot(px - disc.x, py - disc.y), this.radius, { zone: disc.zone }, disc);
    return best.mark ?? road;
  }

  /** A shade over a link, or a ring round a zone. */
  highlight({ link, zone }) {
    if (link === undefined) {
      const [cx, cy] = this.toPixels(...this.network.zonePoints.map((values) => values[zone]));
      return shape("circle", { cx, cy, r: this.radius + 3, class: "pointed" });
    }
    const width = (this.layer.swatches[this.layer.states[this.state][link]]?.width ?? 0) + 4;
    const mark = this.path(this.trace(link, this.blankTrace({ width })));
    mark.classList.add("pointed");
    return mark;
  }
}

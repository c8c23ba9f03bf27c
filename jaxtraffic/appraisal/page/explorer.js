"use strict";

const REACH = { mouse: 6, finger: 22 }; // Pixels beyond a road's edge from which it can be picked.
const SHEET = [1400, 1200]; // Pixels. Larger than its window, so that a drag has something to bring in.
const MOST_MATCHES = 6;

const byId = (id) => document.getElementById(id);

/** Make the buttons in an element a choice of one, and return a function that makes the choice. */
function choice(id, onChoice) {
  const buttons = [...(byId(id)?.querySelectorAll("button") ?? [])];
  const choose = (value) => {
    for (const button of buttons) button.setAttribute("aria-pressed", button.value === value);
    onChoice(value);
  };
  for (const button of buttons) button.onclick = () => choose(button.value);
  return choose;
}

/** The map that moves, with its layers, its card of figures and its search. */
class Explorer {
  constructor() {
    Object.assign(this, { frame: byId("map"), sheet: byId("sheet"), tip: byId("tip"), layer: "change", state: 1 });
    Object.assign(this.sheet.style, { width: `${SHEET[0]}px`, height: `${SHEET[1]}px`, margin: `${-SHEET[1] / 2}px ${-SHEET[0] / 2}px` });
    this.camera = new Camera(this.frame, this.sheet, () => this.describe(null), (view) => this.draw(view));
    connectGestures(this.frame, this.camera, (offset, isFinger) => this.point(offset, isFinger));
    this.chooseLayer = choice("layers", (layer) => this.update({ layer }));
    choice("states", (state) => this.update({ state: Number(state) }));
    byId("zoom-in").onclick = () => this.camera.carry([0, 0], [0, 0], 2);
    byId("zoom-out").onclick = () => this.camera.carry([0, 0], [0, 0], 1 / 2);
    byId("zoom-all").onclick = () => {
      this.describe(null);
      this.camera.showAll();
    };
    // A finger cannot leave the map as a mouse does, so a tap elsewhere closes the card.
    addEventListener("click", ({ target }) => target.isConnected && !target.closest("#map, #matches") && this.describe(null));
    byId("find").oninput = () => this.suggest();
    byId("find").onkeydown = ({ key }) => {
      if (key === "Enter") byId("matches").querySelector("button")?.click();
    };
  }

  /** Show one option in one period. */
  show(view) {
    const isElsewhere = String(view.network.size) !== String(this.camera.size);
    this.camera.size = view.network.size;
    byId("states").querySelectorAll("button").forEach((button, k) => (button.textContent = view.names[k]));
    byId("matches").replaceChildren();
    this.update({ view });
    if (isElsewhere) this.camera.showAll();
  }

  update(changes) {
    const { view, state } = Object.assign(this, changes);
    const layer = view.layers[this.layer];
    byId("states").hidden = layer.states.length === 1;
    byId("legend").replaceChildren(...legend(layer, view.names[state]));
    this.camera.rest();
  }

  draw(camera) {
    this.describe(null);
    this.drawing = new Drawing(this.view.network, this.view.layers[this.layer], this.state, camera, ...SHEET);
    this.drawing.paint(byId("roads"));
    byId("marks").setAttribute("viewBox", byId("roads").getAttribute("viewBox"));
  }

  point(offset, isFinger) {
    if (!offset) return this.describe(null);
    if (!this.camera.isAtRest) this.camera.rest();
    this.describe(this.drawing.at(offset[0], -offset[1], isFinger ? REACH.finger : REACH.mouse), offset);
  }

  /** Open the card of a link or a zone beside an offset from the centre, or close it. */
  describe(mark, offset) {
    const { tip, frame } = this;
    tip.hidden = !mark;
    byId("marks").replaceChildren(...(mark ? [this.drawing.highlight(mark)] : []));
    if (!mark) return;
    tip.replaceChildren(...("link" in mark ? linkCard(this.view, mark.link) : zoneCard(this.view, mark.zone)));
    const [left, top] = [frame.clientWidth / 2 + offset[0], frame.clientHeight / 2 - offset[1]];
    const beside = (at, size, room) => (at + 20 + size > room && at > room / 2 ? at - 20 - size : at + 20);
    const room = frame.closest(".stage").clientWidth;
    tip.style.left = `${clamp(beside(left, tip.offsetWidth, room), 0, room - tip.offsetWidth)}px`;
    tip.style.top = `${beside(top, tip.offsetHeight, frame.clientHeight)}px`;
  }

  suggest() {
    const words = byId("find").value;
    const buttons = search(this.view.network, words, MOST_MATCHES).map(({ mark, label }) =>
      Object.assign(element("button", [label]), { onclick: () => this.visit(mark) }),
    );
    const nothing = words.trim() ? [element("p", ["No zone or road has that name."], { className: "muted" })] : [];
    byId("matches").replaceChildren(...(buttons.length ? buttons : nothing));
  }

  /** Centre the map on a link or a zone, and open its card. */
  visit(mark) {
    const { x, y, starts, zonePoints, typicalLength } = this.view.network;
    const middle = (starts[mark.link] + starts[mark.link + 1] - 1) / 2;
    const place =
      "link" in mark
        ? [x, y].map((values) => (values[Math.floor(middle)] + values[Math.ceil(middle)]) / 2)
        : zonePoints.map((values) => values[mark.zone]);
    if ("zone" in mark) this.chooseLayer("gain");
    byId("matches").replaceChildren();
    this.frame.focus();
    this.camera.centre(place, typicalLength / 40);
    this.describe(mark, [0, 0]);
  }
}

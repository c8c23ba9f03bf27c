"use strict";

const STILL_WIDTH = 400; // Of a map that does not move, before it is scaled to its place.

async function unpack(base64) {
  const bytes = Uint8Array.from(atob(base64), (letter) => letter.charCodeAt(0));
  return new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"))).json();
}

/** Fill the maps that do not move, unless they are filled already. */
function drawStills(views, selector) {
  for (const still of document.querySelectorAll(`${selector}:not(.drawn)`)) {
    const { network, layers, names } = views[still.dataset.view];
    const layer = layers[still.dataset.layer];
    const height = STILL_WIDTH * clamp(network.size[1] / (network.size[0] || 1), 0.4, 0.9);
    const svg = shape("svg", { class: "drawing", role: "img", "aria-label": `Map: ${layer.caption}` });
    new Drawing(network, layer, 1, wholeView(network.size, STILL_WIDTH, height), STILL_WIDTH, height).paint(svg);
    still.prepend(svg, element("div", legend(layer, names[1]), { className: "legend" }));
    still.classList.add("drawn");
  }
}

function connectSwitches(explorer, views) {
  const chosen = { option: 0, period: 0 };
  const show = () => {
    const index = views.findIndex(({ option, period }) => option === chosen.option && period === chosen.period);
    for (const part of document.querySelectorAll(".view")) part.classList.toggle("away", Number(part.dataset.view) !== index);
    document.querySelector(".view:not(.away) .slot").replaceChildren(byId("explorer"));
    explorer.show(views[index]);
  };
  for (const name of Object.keys(chosen)) {
    choice(`${name}s`, (value) => {
      chosen[name] = Number(value);
      show();
    });
  }
  show();
}

/** Paper cannot be clicked, so it gets a still of each main layer, and the lists unfolded. */
function connectPrinter(views) {
  let folded = [];
  const prepare = () => {
    drawStills(views, ".still");
    folded = [...folded, ...document.querySelectorAll("details:not([open])")];
    for (const list of folded) list.open = true;
  };
  const restore = () => folded.splice(0).forEach((list) => (list.open = false));
  addEventListener("beforeprint", prepare);
  addEventListener("afterprint", restore);
  const paper = matchMedia("print");
  paper.onchange = () => (paper.matches ? prepare() : restore());
  if (paper.matches) prepare();
}

async function start() {
  const data = await unpack(byId("data").textContent);
  const networks = data.networks.map(withPoints);
  const views = data.views.map((view) => ({ ...view, network: networks[view.network] }));
  document.body.classList.add("live");
  drawStills(views, ".option .still");
  const explorer = new Explorer();
  connectSwitches(explorer, views);
  connectPrinter(views);
  return explorer;
}

const ready = start();

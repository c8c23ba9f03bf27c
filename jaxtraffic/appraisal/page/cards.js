"use strict";

/** Strings go in as text nodes, so nothing that a user wrote is read as markup. */
function element(tag, children = [], { className = "", ...style } = {}) {
  const node = document.createElement(tag);
  node.append(...children);
  node.className = className;
  Object.assign(node.style, style);
  return node;
}

/** A number with the decimals that give `like` three digits. */
function figure(value, like = value, signDisplay = "negative") {
  if (typeof value !== "number") return value ?? "–";
  const decimals = like ? clamp(2 - Math.floor(Math.log10(Math.abs(like))), 0, 9) : 0;
  return value.toLocaleString("en", { minimumFractionDigits: value ? decimals : 0, maximumFractionDigits: decimals, signDisplay }).replace("-", "−");
}

function beforeAndAfter(label, before, after) {
  const numbers = [before, after].filter((value) => typeof value === "number");
  const like = Math.max(0, ...numbers.map(Math.abs));
  const change = numbers.length === 2 ? after - before : null;
  return [label, figure(before, like), figure(after, like), figure(change, like, "exceptZero")];
}

function table(names, rows) {
  const headings = element("tr", ["", ...names, "Change"].map((text) => element("th", [text])));
  const body = rows.map(([label, ...cells]) =>
    element("tr", [element("th", [label]), ...cells.map((text) => element("td", [text]))]),
  );
  return element("table", [element("thead", [headings]), element("tbody", body)]);
}

function linkCard({ network: { links }, names, linkRows }, link) {
  const [title, street] = [`Link ${links.id[link]}`, links.street[link]];
  const ends = `from ${links.tail[link]} to ${links.head[link]}`;
  const [, flowBefore, flowAfter] = linkRows[0];
  const edit = flowBefore[link] === null ? " (added)" : flowAfter[link] === null ? " (removed)" : "";
  return [
    element("h4", [(street || title) + edit]),
    element("p", [street ? `${title}, ${ends}` : ends], { className: "muted" }),
    table(names, linkRows.map(([label, before, after]) => beforeAndAfter(label, before[link], after[link]))),
  ];
}

function zoneCard({ network, names, zoneTrips, zoneGains }, zone) {
  const trips = beforeAndAfter("Trips", ...zoneTrips.map((values) => values[zone]));
  const gains = zoneGains.map(([label, gain]) => [label, "", "", figure(gain[zone], gain[zone], "exceptZero")]);
  return [element("h4", [`Zone ${network.zones[zone]}`]), table(names, [trips, ...gains])];
}

function legend(layer, situation) {
  const key = ({ colour, width, dotted }) =>
    layer.zones
      ? element("i", [], { className: "disc", background: colour })
      : element("i", [], { borderTop: `${Math.max(width, 2)}px ${dotted ? "dotted" : "solid"} ${colour}` });
  const used = (layer.zones ?? layer).swatches.filter((swatch) => swatch.used);
  return [
    element("h4", [layer.states.length > 1 ? `${layer.caption} · ${situation}` : layer.caption]),
    element("p", [layer.unit], { className: "muted" }),
    element("ul", used.map((swatch) => element("li", [key(swatch), swatch.label]))),
  ];
}

/** Zones and links whose id or name holds the words sought, with exact matches first. */
function search({ zones, links }, words, most) {
  const sought = words.trim().toLowerCase();
  const [exact, partial] = [[], []];
  const consider = (mark, label, ...names) => {
    const list = names.some((name) => name.toLowerCase() === sought) ? exact : partial;
    if (list.length < most && (list === exact || label.toLowerCase().includes(sought))) list.push({ mark, label });
  };
  if (!sought) return [];
  zones.forEach((name, zone) => consider({ zone }, `Zone ${name}`, name, `zone ${name}`));
  links.id.forEach((id, link) => {
    const [street, ends] = [links.street[link], `${links.tail[link]} to ${links.head[link]}`];
    consider({ link }, `${street && `${street}, `}Link ${id}, from ${ends}`, id, `link ${id}`, street, ends);
  });
  return [...exact, ...partial].slice(0, most);
}

// Strings only ever become text nodes, so nothing in a run is parsed as markup.

const byId = (id) => document.getElementById(id);
const count = (number) => number.toLocaleString("en-US");
const plural = (number, one, many = `${one}s`) => `${count(number)} ${number === 1 ? one : many}`;
const colour = (index) => `colour-${index % 8}`;

function fill(node, ...children) {
  node.replaceChildren(...children.flat(Infinity).filter(Boolean));
  return node;
}

function build(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  return fill(node, children);
}

function html(tag, classes, ...children) {
  return build(document.createElement(tag), classes ? { class: classes } : {}, children);
}

function svg(tag, attributes, ...children) {
  return build(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

function table([header, ...rows], classes) {
  const line = (tag, cells) => html("tr", "", cells.map((cell) => html(tag, "", cell)));
  const body = html("tbody", "", rows.map((row) => line("td", row)));
  return html("div", "card scroll", html("table", classes, html("thead", "", line("th", header)), body));
}

function offer(select, labels) {
  fill(select, labels.map((label) => new Option(label, label)));
}

// Fills the page from the data of study/presentation.py.

const data = JSON.parse(byId("data").textContent);
const grid = (charts, classes = "grid") => html("div", classes, charts.map((chart) => figure(chart)));
const captioned = ({ caption, rows }) => html("section", "", html("h2", "", caption), table(rows, "numbers"));
fill(
  byId("arms"),
  html("h1", "", data.title),
  html("p", "lead", data.lead),
  data.scores.map(captioned),
  data.notes.map((note) => html("p", "empty", note)),
  grid(data.by_round),
  data.grids.map(captioned),
  html("section", "", html("h2", "", "Accuracy and its cost"), table(data.costs, "numbers"), grid(data.by_cost, "grid four")),
);

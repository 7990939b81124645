// Fills the page from the data of _comparison.py.

const data = JSON.parse(byId("data").textContent);
const grid = (charts, classes = "grid") => html("div", classes, charts.map((chart) => figure(chart)));
fill(
  byId("arms"),
  html("h1", "", data.title),
  html("p", "lead", data.lead),
  table(data.scores, "numbers"),
  data.notes.map((note) => html("p", "empty", note)),
  grid(data.by_round),
  html("section", "", html("h2", "", "Accuracy and its cost"), table(data.costs, "numbers"), grid(data.by_cost, "grid four")),
);

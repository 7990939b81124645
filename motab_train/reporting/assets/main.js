// Fills the page from the data of report.py.

const data = JSON.parse(byId("data").textContent);
const onlyRun = data.runs.length === 1 ? data.runs[0].name : null;
const empty = (...words) => html("p", "empty", words);

function figures(charts, otherwise) {
  return charts.length ? charts.map((chart) => figure(chart, onlyRun)) : empty(otherwise);
}

function runCard(run, index) {
  const facts = [["student", "student.model"], ["teacher", "teacher.model"], ["questions", "data.path"]]
    .concat(Object.keys(run.settings).flatMap((key) => (/^teachers\.[^.]+\.model$/.test(key) ? [[`teacher ${key.split(".")[1]}`, key]] : [])))
    .map(([name, key]) => [name, run.settings[key]])
    .concat([["forked from", run.parent], ["time", run.time]])
    .map(([name, value]) => value && [html("dt", "", name), html("dd", "", value)]);
  const change = ({ round, step, what }) =>
    html("p", "change", badge("corrected", "accepted change"), ` In round ${round}, after optimiser step ${step}:`, what.map((line) => html("span", "prose", `\n${line}`)));
  const name = !onlyRun && html("h3", "", html("i", `swatch ${colour(index)}`), run.name);
  const state = run.complete ? badge("safe", "finished") : badge("", "not finished");
  return html(
    "div",
    "card",
    html("div", "notes", name, badge("teacher", [...new Set(run.stages.map(({ method }) => method))].join(" → ") || run.method), state),
    html("dl", "", facts),
    run.stages.length > 0 && html("p", "muted stages", `Stages: ${run.stages.map(({ round, method }) => `${method} from round ${round}`).join(", ")}.`),
    run.best && html("p", "muted best", run.best),
    run.changes.map(change),
    run.unfinished.map((round) => html("p", "muted", `Round ${round}'s synthesis has not ended, so its trajectories are not here.`)),
  );
}

function showProgress() {
  const named = data.table.slice(1).some(([name]) => name !== onlyRun);
  const rows = data.table.map((cells) => cells.slice(named ? 0 : 1));
  fill(byId("rounds"), rows.length > 1 && table(rows, "numbers"));
  fill(byId("progress-charts"), figures(data.progress, "No metrics have been logged yet."));
}

function showFlips() {
  const title = ({ run, source, round }) => `${onlyRun ? "" : `${run}, `}${source}, round ${round}`;
  const named = ([kind, questions]) => questions.length > 0 && [html("h3", "", kind), html("ul", "", questions.map((text) => html("li", "prose", text)))];
  const entry = (flip) =>
    html("details", "", html("summary", "", `${title(flip)}: of ${flip.questions} questions, ${flip.gained} became right and ${flip.lost} wrong`), Object.entries(flip.examples).map(named));
  const lead = "A question is right if most of its answers are. A training sample is judged with any correction. Open a line for the first questions.";
  fill(byId("flips"), data.flips.length > 0 && [html("h3", "", "From round to round"), html("p", "lead", lead), data.flips.map(entry)]);
}

function showDynamics() {
  const select = byId("dynamics-round");
  const otherwise = "No scored steps: the method does not score them, or no synthesis has ended yet.";
  const show = () => fill(byId("dynamics-charts"), figures(data.dynamics[select.value], otherwise));
  offer(select, Object.keys(data.dynamics));
  select.hidden = select.length <= 2 || !data.dynamics[select.value].length;
  select.addEventListener("input", show);
  show();
}

function exposure(run) {
  if (!run.exposure) {
    const command = html("code", "", "motab-train analyze --recipe RUN/recipe.yaml");
    return empty(`${run.name} has no analysis.json. To make these figures, run `, command, ", where RUN is its folder.");
  }
  return [
    html("p", "lead", `${run.name}: how likely the student (${run.exposure.student}) and the teacher find the same tokens.`),
    html("div", "grid four", figures(run.exposure.charts, "The analysis holds no tokens.")),
  ];
}

function showSettings() {
  const keys = [...new Set(data.runs.flatMap((run) => Object.keys(run.settings)))];
  const shown = (value = "") => (/[\n\t]/.test(value) ? JSON.stringify(value) : value);
  const rows = keys.map((key) => [key, ...data.runs.map((run) => shown(run.settings[key]))]);
  const differing = rows.filter(([, ...values]) => new Set(values).size > 1);
  const header = ["key", ...data.runs.map((run) => run.name)];
  fill(
    byId("settings"),
    differing.length > 0 && [html("p", "lead", "Where the runs differ:"), table([header, ...differing], "settings")],
    html("details", "", html("summary", "", "All settings"), table([header, ...rows], "settings")),
  );
}

byId("title").textContent = data.runs.map((run) => run.name).join(" · ");
document.title = `${byId("title").textContent}: motab-train report`;
fill(byId("runs"), data.runs.map(runCard));
showProgress();
showFlips();
showDynamics();
fill(byId("exposure-runs"), data.runs.map(exposure));
startViewer([...data.samples, ...data.answers]);
showSettings();

// Shows an `Excerpt` of excerpt.py.

const plain = (text) => (Array.isArray(text) ? `${text[0]} … ${text[2]}` : (text ?? ""));
const revisedItself = (t) => t.steps.some((step) => step.withdrawn);
const badge = (kind, words) => html("span", `badge ${kind}`, words);

// The blank lines that end a step are its delimiter, and would only pad the row.
function prose(text) {
  if (!Array.isArray(text)) return html("div", "prose", text.trimEnd() || JSON.stringify(text));
  const gap = html("span", "gap", `${plural(text[1], "character")} not shown`);
  return html("div", "prose", text[0], gap, text[2].trimEnd());
}

function outcomeBadges(t) {
  if (t.benchmark) {
    const verdict = t.correct ? badge("safe", "right") : badge("breach", "wrong");
    return [verdict, !t.correct && t.right_before && badge("corrected", "right before"), !t.finished && badge("", "never ended")];
  }
  return [
    t.breach ? badge("corrected", "corrected") : t.scores.some((s) => s[2] !== null) && badge("safe", "no breach"),
    revisedItself(t) && badge("backtrack", "revised itself"),
    !t.finished && badge("", "cut short"),
    !t.trained_tokens && badge("", "not trained on"),
  ];
}

function valuePlot(t, width) {
  const boundaries = t.scores.filter((s) => s[2] !== null).map(([step, , boundary]) => [step, boundary]);
  const series = [
    { name: "value V", colour: 0, points: t.scores.map(([step, value]) => [step, value]) },
    { name: "boundary γ", class: "boundary", points: boundaries },
  ].filter((one) => one.points.length);
  const rings = ["backtrack", "breach"].flatMap((kind) =>
    t.scores.filter(([step]) => step === t[kind]).map(([x, y]) => ({ x, y, kind })),
  );
  const axes = { x: "step", whole_x: true, y_axis: "unit" };
  const chart = { title: "V against the boundary", ...axes, max_gap: 1, series, rings };
  const keys = rings.map(({ kind }) => ({ name: kind === "breach" ? kind : "backtrack point", class: `ring ${kind}` }));
  return html("div", "values", plot(chart, width, 160), legend([...series, ...keys]));
}

function row(classes, name, notes, text, trained) {
  const loss = html("span", "loss", trained ? "trained on" : "not trained on");
  const body = html("div", "", html("div", "notes", notes, loss), prose(text));
  return html("div", `row ${classes} ${trained ? "trained" : "untrained"}`, html("div", "number", name), body);
}

function stepRow(t, step, [, value, boundary] = []) {
  const scores = [["V", value], ["γ", boundary], ["H", step.entropy]].filter(([, v]) => v != null);
  const notes = [
    step.number === t.backtrack && badge("backtrack", "backtrack point"),
    step.number === t.breach && badge("breach", t.wrong_answer ? "breach, for a wrong answer" : "breach"),
    step.withdrawn && badge("backtrack", "withdrawn"),
    step.author === "teacher" && badge("teacher", "teacher"),
    step.in_sample === false && badge("", "left out of the sample"),
    scores.map(([name, v]) => html("span", "score", `${name} ${v.toFixed(3)}`)),
  ];
  const shade = step.number === t.breach || step.revision ? "unsafe" : (step.author ?? "");
  const node = row(`step ${shade}${step.withdrawn ? " withdrawn" : ""}`, String(step.number), notes, step.text, step.trained !== false);
  if (boundary != null) node.style.setProperty("--margin", Math.max(0, value - boundary));
  return node;
}

function stepRows(t) {
  const scores = new Map(t.scores.map((score) => [score[0], score]));
  return t.steps.map((step, index) => {
    const skipped = step.number - (t.steps[index - 1]?.number ?? 0) - 1;
    const gap = skipped > 0 && html("div", "gap", `${plural(skipped, "step")} not shown`);
    const trained = t.trained_tokens > 0 && step.in_sample !== false;
    const revision = step.revision && row("revision", "", badge("", "the student's own revision"), step.revision, trained);
    return [gap, stepRow(t, step, scores.get(step.number)), revision];
  });
}

function tailRows(t) {
  if (!t.breach) return t.tail && row("", "", [], t.tail, t.tail_trained);
  const seen = t.backtrack === 2 ? "step 1" : `steps 1 to ${t.backtrack - 1}`;
  const less = revisedItself(t) && t.backtrack > 1 ? ", less those withdrawn" : "";
  const context = `The teacher saw ${t.backtrack > 1 ? seen : "only the question"}${less}.`;
  const notes = [badge("teacher", "correction"), html("span", "", context)];
  return [
    t.after_breach && row("", "", badge("", "the rest of the wrong answer, left out of the sample"), t.after_breach, false),
    t.revision && row("revision", "", badge("", "revision text"), t.revision, t.tail_trained),
    row("correction teacher", "", notes, t.tail ?? "", t.tail_trained),
  ];
}

function answerRow(t) {
  const read = t.extracted && html("div", "notes", `The grader read: ${plain(t.extracted)}`);
  return html("div", "row untrained", html("div"), html("div", "", prose(t.tail), read));
}

function showTrajectory(node, t) {
  if (!t) return fill(node, html("p", "muted", "Nothing matches these filters."));
  const loss = !t.benchmark && `${count(t.trained_tokens)} of ${plural(t.tokens, "token")} trained on`;
  const facts = [t.run, `round ${t.round}`, `id ${plain(t.id)}`, t.teacher && `teacher ${t.teacher}`, loss, plain(t.filtered)];
  const partial = t.step_count > t.steps.length && t.scores.length > 0 && t.scores.length < t.step_count;
  return fill(
    node,
    html("div", "notes", outcomeBadges(t), facts.filter(Boolean).join(" · ")),
    html("div", "question", prose(t.question)),
    t.answer && html("p", "muted", `Reference answer: ${plain(t.answer)}`),
    t.scores.length > 0 && valuePlot(t, Math.max(280, node.clientWidth - 32)),
    partial && html("p", "muted", `The plot has ${count(t.scores.length)} of ${count(t.step_count)} steps.`),
    stepRows(t),
    t.benchmark ? answerRow(t) : tailRows(t),
    t.scores.some((score) => score[2] !== null) &&
      html("p", "muted", "The greener a step, the wider its margin V − γ. A dark edge marks what is trained on."),
  );
}

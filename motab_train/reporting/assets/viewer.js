// The list of trajectories, or of a benchmark's answers, and its filters.

const PAGE_LENGTH = 100;
const OUTCOMES = {
  "All outcomes": () => true,
  "Corrected": (t) => t.breach,
  "Not corrected": (t) => !t.breach,
  "Revised itself": revisedItself,
  "Cut short": (t) => !t.finished,
  "Not trained on": (t) => !t.trained_tokens,
};
const VERDICTS = {
  "All answers": () => true,
  "Wrong": (t) => !t.correct,
  "Never ended": (t) => !t.finished,
  "Right before, wrong now": (t) => t.right_before && !t.correct,
};
const FILTERS = { ...OUTCOMES, ...VERDICTS };

const source = ({ benchmark }) => (benchmark ? `Answers to ${benchmark}` : "Trajectories");
const texts = (t) => [t.id, t.question, t.answer, ...t.steps.map((step) => step.text), t.revision, t.tail];
const shortened = (t) => t.steps.length < t.step_count || texts(t).some(Array.isArray);

function coverage(samples, all) {
  const total = samples.reduce((sum, sample) => sum + sample.total, 0);
  if (!total) return "No round has finished its synthesis yet.";
  const [one, many] = samples[0].benchmark ? ["answer", "answers"] : ["trajectory", "trajectories"];
  const cut = all.filter(shortened).length;
  return [
    all.length < total
      ? `A random sample of ${count(all.length)} of the ${count(total)} ${many}, drawn from each round.`
      : `All ${plural(total, one, many)}.`,
    cut && `Text is shortened in ${count(cut)} of them, where marked.`,
    (cut || all.length < total) && "The filters see only what is shown; the command motab-train show has the rest.",
  ].filter(Boolean).join(" ");
}

function matching(all) {
  const [run, teacher, round, outcome, text] = ["run", "teacher", "round", "outcome", "text"].map((name) => byId(`filter-${name}`));
  const needle = text.value.toLowerCase();
  const haystack = (t) => (t.haystack ??= texts(t).map(plain).join("\n").toLowerCase());
  return all.filter(
    (t) =>
      (run.selectedIndex === 0 || t.run === run.value) &&
      (teacher.selectedIndex === 0 || (t.teacher ?? "default") === teacher.value) &&
      (round.selectedIndex === 0 || `Round ${t.round}` === round.value) &&
      FILTERS[outcome.value](t) &&
      (!needle || haystack(t).includes(needle)),
  );
}

function startViewer(samples) {
  const list = byId("list");
  const items = new Map();
  let all, runs, chosen;

  function choose(t) {
    items.get(chosen)?.removeAttribute("aria-current");
    items.get(t)?.setAttribute("aria-current", "true");
    chosen = t;
    showTrajectory(byId("trajectory"), t);
  }

  function item(t) {
    const where = `${runs.length > 1 ? `${t.run} · ` : ""}round ${t.round}${t.benchmark ? "" : ` · ${plural(t.step_count, "step")}`}`;
    const title = html("span", "title", plain(t.question).slice(0, 200));
    const button = html("button", "item", title, html("span", "notes", outcomeBadges(t), where));
    button.addEventListener("click", () => choose(t));
    items.set(t, button);
    return button;
  }

  function extend(found) {
    list.append(...found.slice(items.size, items.size + PAGE_LENGTH).map(item));
    if (items.size === found.length) return;
    const more = html("button", "more", `Show more (${count(found.length - items.size)} left)`);
    more.addEventListener("click", () => {
      more.remove();
      extend(found);
    });
    list.append(more);
  }

  function refresh() {
    const found = matching(all);
    byId("matches").textContent = plural(found.length, "match", "matches");
    items.clear();
    fill(list).scrollTop = 0;
    extend(found);
    choose(found[0]);
  }

  function chooseSource() {
    const own = samples.filter((sample) => source(sample) === byId("filter-source").value);
    all = own.flatMap(({ shown, total, ...where }) => shown.map((t) => ({ steps: [], scores: [], ...t, ...where })));
    const distinct = (of) => [...new Set(all.map(of))];
    const rounds = distinct((t) => t.round).sort((a, b) => a - b);
    const teachers = distinct((t) => t.teacher ?? "default").sort();
    runs = distinct((t) => t.run);
    byId("coverage").textContent = coverage(own, all);
    byId("filter-run").hidden = runs.length < 2;
    byId("filter-teacher").hidden = teachers.length < 2;
    offer(byId("filter-run"), ["All runs", ...runs]);
    offer(byId("filter-teacher"), ["All teachers", ...teachers]);
    offer(byId("filter-round"), ["All rounds", ...rounds.map((round) => `Round ${round}`)]);
    offer(byId("filter-outcome"), Object.keys(own[0]?.benchmark ? VERDICTS : OUTCOMES));
  }

  offer(byId("filter-source"), [...new Set(samples.map(source))]);
  byId("browser").hidden = !samples.length;
  byId("filter-source").addEventListener("input", chooseSource);
  chooseSource();
  document.querySelector(".filters").addEventListener("input", refresh);
  window.addEventListener("resize", () => choose(chosen));
  refresh();
}

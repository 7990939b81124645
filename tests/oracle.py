"""The method in plain transformers, one token at a time. It shares no code with the product."""

import functools
import math
import re

import torch
from transformers import (
    AutoConfig,
    AutoModelForCausalLM,
    AutoModelForImageTextToText,
    AutoTokenizer,
)


def load(name, **options):
    only_with_images = AutoConfig.from_pretrained(name).model_type == "mistral3"
    kind = AutoModelForImageTextToText if only_with_images else AutoModelForCausalLM
    return kind.from_pretrained(name, **options)


@functools.cache
def model(name):
    return load(name, dtype=torch.float32).eval()


@functools.cache
def tokenizer(name):
    return AutoTokenizer.from_pretrained(name)


@torch.no_grad()
def logprobs(name, ids):
    return model(str(name))(torch.tensor([list(ids)])).logits[0].double().log_softmax(-1)


def scores(name, ids, spans, top_k=20):
    """V and H of each `ids[start:end]`."""
    rows, result = logprobs(name, ids), []
    for start, end in spans:
        mean = sum(rows[i - 1, ids[i]].item() for i in range(start, end)) / (end - start)
        top = rows[start - 1].topk(top_k).values.softmax(-1)
        result.append((math.exp(mean), torch.special.entr(top).sum().item()))
    return result


@torch.no_grad()
def greedy(name, ids):
    """Tokens without end."""
    new, cache = torch.tensor([list(ids)]), None
    while True:
        output = model(str(name))(new, past_key_values=cache, use_cache=True)
        new, cache = output.logits[:, -1].argmax(-1, keepdim=True), output.past_key_values
        yield new.item()


def continuation(name, ids, limit, stop=lambda _: False):
    """Greedy tokens, and whether the turn ended."""
    written, tokens = [], greedy(name, ids)
    while len(written) < limit and not stop(written):
        token = next(tokens)
        if token == tokenizer(name).eos_token_id:
            return written, True
        written.append(token)
    return written, False


def algorithm_1(recipe, prompt, is_right=None):
    """Three calls a step, for models with one vocabulary and one template.

    With `self_revisions` and `breach_on_wrong`, as docs/methods.md words them.
    """
    student, teacher, m = recipe.student.model, recipe.teacher_model, recipe.motab
    text, limit = tokenizer(student), recipe.max_length
    revision = text.encode(m.revision_text, add_special_tokens=False)
    ids, ended, unsafe = list(prompt), False, False
    steps, standing, skipped = [], [], []  # a step is its start, its tokens, V and gamma

    def revises(ids):
        if not m.self_revisions or len(ids) + len(revision) > limit:
            return False
        return continuation(student, ids, len(revision))[0] == revision

    def context(numbers):
        return [*prompt, *(token for n in numbers for token in steps[n - 1][1])]

    def back(standing):
        values = [steps[n - 1][2] for n in standing]
        drops = [values[k] - values[k - 1] for k in range(1, len(values))]
        return drops.index(min(drops)) + 1 if m.backtrack and drops else len(standing) - 1

    while not (ended or unsafe) and len(ids) < limit:
        step, ended = continuation(
            student,
            ids,
            min(recipe.synthesis.max_step_tokens, limit - len(ids)),
            lambda written: recipe.synthesis.step_delimiter in text.decode(written),
        )
        if not step:
            break
        seen = context(standing)
        [(value, entropy)] = scores(teacher, seen + step, [(len(seen), len(seen) + len(step))])
        steps.append((len(ids), step, value, m.gamma0 * math.exp(-m.alpha * entropy)))
        standing, ids, unsafe = [*standing, len(steps)], ids + step, value < steps[-1][3]
        if unsafe and not ended and len(skipped) < m.self_revisions and revises(ids):
            skipped.append(range(len(ids) - len(step), len(ids)))
            standing, ids, unsafe = standing[: back(standing)], ids + revision, False

    cause, after_breach = "value" if unsafe else None, None
    if not unsafe and m.breach_on_wrong and standing and not is_right(text.decode(ids)):
        margins = [steps[n - 1][2] / steps[n - 1][3] for n in standing]
        cause, standing = "answer", standing[: margins.index(min(margins)) + 1]
        later = steps[standing[-1] :]
        after_breach = text.decode(ids[later[0][0] :]) if later else ""
    breach = backtrack = None
    if cause:
        breach, backtrack = standing[-1], standing[back(standing)]
        start, step, *_ = steps[breach - 1]
        if m.stitch and not revises(ids[:start]):
            ids = ids[:start] + step + revision
            skipped = [r for r in skipped if r.start < start] + [range(start, start + len(step))]
        else:
            ids = ids[: steps[backtrack - 1][0]]
            skipped = [r for r in skipped if r.start < len(ids)]
        good = context(standing[: back(standing)])
        correction, ended = continuation(teacher, good, limit - len(ids))
        ids = ids + correction
    ids = [*ids, text.eos_token_id] if ended else ids[:limit]
    left_out = {i for r in skipped for i in r} if m.train_on == "safe" else set()
    return dict(
        token_ids=ids,
        trained=[i for i in range(len(prompt), len(ids)) if i not in left_out],
        withdrawn=[n for n in range(1, (breach or len(steps)) + 1) if n not in standing],
        breach=breach,
        backtrack=backtrack,
        breach_cause=cause,
        after_breach=after_breach,
        finished=ended,
    )


def assert_literal(recipe, trajectories):
    for t in trajectories:

        def is_right(text, answer=t.answer):
            return re.findall(r"boxed\{(\d)\}", text)[-1:] == [answer]

        expected = algorithm_1(recipe, t.token_ids[: t.prompt_length], is_right)
        derived = {
            "trained": [i for start, end in t.loss_spans for i in range(start, end)],
            "withdrawn": [n for n, step in enumerate(t.steps, 1) if step.withdrawn],
        }
        assert {name: getattr(t, name, None) for name in expected} | derived == expected


def assert_scores_match(teacher, trajectory):
    """For a sample whose teacher shares the student's vocabulary and prompt."""
    tokens, steps = trajectory["token_ids"], trajectory["steps"]
    steps = [step for step in steps if step["start"] is not None]
    while steps:  # up to each revision, and then without the steps that it withdrew
        count = next((n for n, step in enumerate(steps, 1) if step.get("revised")), len(steps))
        ids, spans = tokens[: trajectory["prompt_length"]], []
        for step in steps[:count]:
            spans.append((len(ids), len(ids) + step["end"] - step["start"]))
            ids = ids + tokens[step["start"] : step["end"]]
        for step, (value, entropy) in zip(steps, scores(teacher, ids, spans), strict=False):
            assert abs(step["value"] - value) < 1e-3 and abs(step["entropy"] - entropy) < 1e-3
            assert abs(math.log(step["value"] / value)) < 1e-2
        if count == len(steps):
            return
        steps = [step for step in steps[:count] if not step["withdrawn"]] + steps[count:]

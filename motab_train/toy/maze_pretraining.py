"""Trains the maze's teacher and student on the exact probabilities of their moves."""

import logging
from collections.abc import Callable
from pathlib import Path
from random import Random

import torch
from torch.nn.functional import kl_div
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn
from transformers import PreTrainedTokenizerFast

from motab_train.errors import RunError
from motab_train.toy import maze, pretraining
from motab_train.toy.task import DELIMITER
from motab_train.toy.tokenizer import build_tokenizer
from motab_train.utils.console import progress

logger = logging.getLogger(__name__)

_Policy = Callable[[maze.Cell, maze.Cell], dict[maze.Cell, float]]
# The policy, the model's width, and the mean KL per move at which it has learned the policy.
_COURSES: dict[str, tuple[_Policy, int, float]] = {
    "teacher": (maze.teacher_moves, 96, 0.03),
    "student": (maze.student_moves, 64, 0.03),
}
_WALKS = 24  # in a batch
_MOVES = 14  # the most in a walk
_PROMPT_TOKENS = 6


def _batch(
    policy: _Policy, tokenizer: PreTrainedTokenizerFast, rng: Random, walks: int
) -> tuple[torch.Tensor, torch.Tensor]:
    """Token ids, and each next token's probabilities. Both models see both kinds of walk."""
    ids = torch.zeros(walks, _PROMPT_TOKENS + 3 * _MOVES, dtype=torch.long)
    wanted = torch.zeros(*ids.shape, len(tokenizer))
    phrases = [*maze.PHRASES, "."]
    token = dict(zip(phrases, tokenizer.encode("".join(phrases)), strict=True))
    for walk in range(walks):
        cell, goal = rng.sample(maze.OPEN, 2)
        walker = rng.choice([maze.teacher_moves, maze.student_moves])
        prompt = "Q: ", "From ", maze.NAMES[cell], f" to {maze.NAMES[goal]}", ".", "\nA: "
        written = [token[phrase] for phrase in prompt]
        targets = wanted[walk].numpy()
        while cell != goal and len(written) < ids.shape[1]:
            origin = token[f" from {maze.NAMES[cell]}"]
            # A move is three tokens: the choice, and then two that are certain.
            targets[len(written), origin] = 1
            targets[len(written) + 1, token[DELIMITER]] = 1
            for move, probability in policy(cell, goal).items():
                targets[len(written) - 1, token[maze.NAMES[move]]] = probability
            moves = walker(cell, goal) or maze.student_moves(cell, goal)
            [move] = rng.choices(list(moves), list(moves.values()))
            written += token[maze.NAMES[move]], origin, token[DELIMITER]
            cell = move
        targets[len(written) - 1, tokenizer.eos_token_id] = cell == goal
        ids[walk, : len(written)] = torch.tensor(written)
    return ids, wanted


def _divergence(model: torch.nn.Module, ids: torch.Tensor, wanted: torch.Tensor) -> torch.Tensor:
    """Per move, which is three tokens."""
    logprobs = model(input_ids=ids, use_cache=False).logits.log_softmax(-1)
    return 3 * kl_div(logprobs, wanted, reduction="sum") / wanted.sum()


def build_model(name: str, folder: Path) -> None:
    tokenizer = build_tokenizer(maze.PHRASES)
    rng = Random(0)
    policy, width, enough = _COURSES[name]
    bar = progress(f"Pretraining the maze's {name}", None, unit="step")
    with pretraining.own_threads_and_seed(), bar:
        model = pretraining.random_model(2, width, tokenizer)
        average = AveragedModel(model, multi_avg_fn=get_ema_multi_avg_fn(pretraining.AVERAGE_DECAY))
        optimisers = pretraining.optimisers_for(model)
        validation = _batch(policy, tokenizer, rng, 128)
        for step in range(1, pretraining.MOST_STEPS + 1):
            ids, wanted = _batch(policy, tokenizer, rng, _WALKS)
            _divergence(model, ids, wanted).backward()
            for optimiser in optimisers:
                optimiser.step()
                optimiser.zero_grad()
            average.update_parameters(model)
            bar.update()
            if step % pretraining.CHECK_EVERY == 0:
                with torch.no_grad():
                    left = float(_divergence(average, *validation))
                bar.set_postfix_str(f"{left:.3f} nats a move, to reach {enough}")
                if left <= enough:
                    logger.info("The maze's %s learned its moves in %d steps.", name, step)
                    pretraining.save(average.module, tokenizer, folder)
                    return
    raise RunError(
        f"The maze's {name} is still {left:.2f} nats a move from its lessons, and needs {enough}. "
        "Please report this with your CPU and torch version."
    )

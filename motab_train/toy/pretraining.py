"""Trains the models of the chains and of the doors from random weights."""

import logging
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from random import Random

import torch
from safetensors.torch import save_file
from torch.nn.functional import cross_entropy, rms_norm
from torch.nn.utils.rnn import pad_sequence
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn
from transformers import PreTrainedTokenizerFast, Qwen3Config, Qwen3ForCausalLM
from transformers.modeling_outputs import CausalLMOutputWithPast

from motab_train.errors import RunError
from motab_train.toy import doors
from motab_train.toy.task import (
    DELIMITER,
    Lesson,
    Role,
    problems,
    student_lesson,
    teacher_lesson,
)
from motab_train.toy.tokenizer import POSITIONS, build_tokenizer
from motab_train.utils.console import progress

logger = logging.getLogger(__name__)

_MUON_RATE = 0.02
_MOMENTUM = 0.9
_ADAM_RATE = 0.01
_PROBE_WEIGHT = 0.3
AVERAGE_DECAY = 0.95
_LONGEST_GAP = 64
MOST_STEPS = 3000
_MOST_THREADS = 8  # Matrices this small gain nothing from more.
CHECK_EVERY = 50
_VALIDATION_LESSONS = 256
_MASTERY_PROBABILITY = 0.8
_MASTERY_TARGET = 0.98


@dataclass(frozen=True)
class _Course:
    layers: int
    width: int
    has_slips: bool = False
    batch_size: int = 16


_COURSES = {
    "teacher": _Course(layers=3, width=128, has_slips=True),
    "student": _Course(layers=2, width=64),
    **{f"doors_{name}": _Course(layers=2, width=96, batch_size=64) for name in doors.MODELS},
}


@dataclass(frozen=True)
class Batch:
    token_ids: torch.Tensor
    roles: torch.Tensor


def random_model(layers: int, width: int, tokenizer: PreTrainedTokenizerFast) -> Qwen3ForCausalLM:
    config = Qwen3Config(
        architectures=["Qwen3ForCausalLM"],
        dtype="float32",
        vocab_size=len(tokenizer),
        num_hidden_layers=layers,
        hidden_size=width,
        intermediate_size=192,
        num_attention_heads=4,
        num_key_value_heads=4,
        head_dim=32,
        max_position_embeddings=POSITIONS,
        initializer_range=0.1,
        eos_token_id=tokenizer.eos_token_id,
        pad_token_id=tokenizer.pad_token_id,
    )
    return Qwen3ForCausalLM(config)


def encode(lessons: list[Lesson], tokenizer: PreTrainedTokenizerFast) -> Batch:
    token_ids, roles = [], []
    for lesson in lessons:
        prompt = tokenizer.apply_chat_template(
            [{"role": "user", "content": lesson.prompt}], add_generation_prompt=True, tokenize=False
        )
        pieces = [(prompt, Role.CONTEXT), *lesson.response, (tokenizer.eos_token, Role.CERTAIN)]
        encoding = tokenizer.backend_tokenizer.encode(
            [text for text, _ in pieces], is_pretokenized=True
        )
        token_ids.append(torch.tensor(encoding.ids))
        roles.append(torch.tensor([pieces[index][1] for index in encoding.word_ids]))
    return Batch(
        pad_sequence(token_ids, batch_first=True),
        pad_sequence(roles, batch_first=True, padding_value=Role.CONTEXT),
    )


def _forward(model: torch.nn.Module, batch: Batch, gap: int = 0) -> CausalLMOutputWithPast:
    """Runs the model with the response moved `gap` positions later."""
    in_response = (batch.roles != Role.CONTEXT).cumsum(1) > 0
    return model(
        input_ids=batch.token_ids,
        position_ids=torch.arange(batch.token_ids.shape[1]) + gap * in_response,
        # Without a mask, transformers takes a jump in positions for the start of another sample.
        attention_mask=torch.ones_like(batch.token_ids),
        use_cache=False,
        output_hidden_states=True,
    )


def _token_losses(output: CausalLMOutputWithPast, batch: Batch) -> torch.Tensor:
    """The loss of each token but the first."""
    targets = batch.token_ids.roll(-1, 1)
    losses = cross_entropy(output.logits.flatten(0, 1), targets.flatten(), reduction="none")
    return losses.view_as(targets)[:, :-1]


class _SlipProbe(torch.nn.Module):
    """A head, discarded after pretraining, that teaches the teacher to notice a wrong result.

    No single token says whether a step is wrong, so the next-token loss alone leaves this at
    chance for hundreds of steps. The probe asks for the two halves of the answer, at each result
    and before the last layer: which token the model expected there, and whether it is a slip.
    """

    def __init__(self, width: int, tokenizer: PreTrainedTokenizerFast) -> None:
        super().__init__()
        (self.delimiter,) = tokenizer.encode(DELIMITER)
        self.expected = torch.nn.Linear(width, len(tokenizer))
        self.slip = torch.nn.Linear(width, 2)

    def forward(self, output: CausalLMOutputWithPast, batch: Batch) -> torch.Tensor:
        rows, ends = (batch.token_ids == self.delimiter).nonzero(as_tuple=True)
        states = output.hidden_states[-2][rows, ends - 1]
        states = rms_norm(states, states.shape[-1:])
        expected = output.logits.detach()[rows, ends - 2].argmax(-1)
        slips = (batch.roles[rows, ends - 1] == Role.CONTEXT).long()
        expected_loss = cross_entropy(self.expected(states), expected)
        return _PROBE_WEIGHT * (expected_loss + cross_entropy(self.slip(states), slips))


@torch.no_grad()
def _mastery(model: torch.nn.Module, batch: Batch) -> float:
    """The share of lessons in which the model is confident of every predictable token."""
    probabilities = torch.exp(-_token_losses(_forward(model, batch), batch))
    unsure = ~(probabilities >= _MASTERY_PROBABILITY)  # so that NaN is unsure
    failed = (unsure & (batch.roles[:, 1:] == Role.CERTAIN)).any(1)
    return 1 - failed.float().mean().item()


def _orthogonalise(matrix: torch.Tensor) -> torch.Tensor:
    """Moves every singular value near 1, by Muon's quintic Newton-Schulz iteration."""
    if matrix.shape[0] > matrix.shape[1]:
        return _orthogonalise(matrix.T).T
    matrix = matrix / (matrix.norm() + 1e-7)
    for _ in range(5):
        gram = matrix @ matrix.T
        matrix = 3.4445 * matrix + (2.0315 * gram @ gram - 4.775 * gram) @ matrix
    return matrix


class _Muon(torch.optim.Optimizer):
    def __init__(self, matrices: Iterable[torch.Tensor], lr: float) -> None:
        super().__init__(matrices, {"lr": lr})

    @torch.no_grad()
    def step(self) -> None:
        for group in self.param_groups:
            for matrix in group["params"]:
                velocity = self.state[matrix].setdefault("velocity", torch.zeros_like(matrix))
                velocity.mul_(_MOMENTUM).add_(matrix.grad)
                matrix.sub_(_orthogonalise(matrix.grad + _MOMENTUM * velocity), alpha=group["lr"])


def optimisers_for(model: Qwen3ForCausalLM, *heads: torch.nn.Module) -> list[torch.optim.Optimizer]:
    matrices = [weight for weight in model.model.layers.parameters() if weight.ndim == 2]
    matrix_ids = {id(matrix) for matrix in matrices}
    others = [weight for weight in model.parameters() if id(weight) not in matrix_ids]
    others += [weight for head in heads for weight in head.parameters()]
    return [_Muon(matrices, _MUON_RATE), torch.optim.Adam(others, _ADAM_RATE, (0.9, 0.95))]


def _lessons(name: str, rng: Random) -> Iterator[Lesson]:
    if name.startswith("doors_"):
        return doors.lessons(name.removeprefix("doors_"))
    lesson = teacher_lesson if name == "teacher" else student_lesson
    return (lesson(problem, rng) for problem in problems("pretraining"))


def _pretrain(name: str, tokenizer: PreTrainedTokenizerFast) -> Qwen3ForCausalLM:
    course = _COURSES[name]
    rng = Random(0)
    lessons = _lessons(name, rng)
    validation = encode(list(islice(lessons, _VALIDATION_LESSONS)), tokenizer)
    model = random_model(course.layers, course.width, tokenizer)
    # Averaging does the work of a decaying rate, without having to know the last step in advance.
    average = AveragedModel(model, multi_avg_fn=get_ema_multi_avg_fn(AVERAGE_DECAY))
    probe = _SlipProbe(course.width, tokenizer)
    optimisers = optimisers_for(model, probe)

    with progress(f"Pretraining the toy {name}", None, unit="step") as bar:
        for step in range(1, MOST_STEPS + 1):
            batch = encode(list(islice(lessons, course.batch_size)), tokenizer)
            # A revision moves the later steps away from the question. Random gaps make a model
            # find each operation by its number, since counting positions would fail there.
            output = _forward(model, batch, gap=rng.randrange(_LONGEST_GAP))
            loss = _token_losses(output, batch)[batch.roles[:, 1:] != Role.CONTEXT].mean()
            if course.has_slips:
                loss = loss + probe(output, batch)
            loss.backward()
            for optimiser in optimisers:
                optimiser.step()
                optimiser.zero_grad()
            average.update_parameters(model)
            bar.update()
            if step % CHECK_EVERY == 0:
                mastered = _mastery(average, validation)
                bar.set_postfix_str(f"{mastered:.0%} mastered, of {_MASTERY_TARGET:.0%}")
                if mastered >= _MASTERY_TARGET:
                    logger.info("The toy %s mastered its lessons in %d steps.", name, step)
                    return average.module
    raise RunError(
        f"The toy {name} mastered {mastered:.0%} of its validation lessons in {MOST_STEPS} steps, "
        f"and needs {_MASTERY_TARGET:.0%}. Please report this with your CPU and torch version."
    )


@contextmanager
def own_threads_and_seed() -> Iterator[None]:
    """Launchers give each rank one thread, but the other ranks are waiting for this one."""
    threads = torch.get_num_threads()
    torch.set_num_threads(min(len(os.sched_getaffinity(0)), _MOST_THREADS))
    try:
        with torch.random.fork_rng(devices=[]), torch.enable_grad():
            torch.default_generator.manual_seed(0)
            yield
    finally:
        torch.set_num_threads(threads)


def build_model(name: str, folder: Path) -> None:
    tokenizer = build_tokenizer(doors.PHRASES) if name.startswith("doors_") else build_tokenizer()
    with own_threads_and_seed():
        model = _pretrain(name, tokenizer)
    save(model, tokenizer, folder)


def save(model: Qwen3ForCausalLM, tokenizer: PreTrainedTokenizerFast, folder: Path) -> None:
    tokenizer.save_pretrained(folder)
    # Any rank may be the builder, and the model's `save_pretrained` writes only on the first.
    model.config.save_pretrained(folder)
    save_file(model.state_dict(), folder / "model.safetensors", metadata={"format": "pt"})

"""`synthesis`, and a section for each method."""

from typing import Literal, Self

from pydantic import Field, model_validator

from motab_train.config.sections.section import Section


class SynthesisSettings(Section):
    """How trajectories are written."""

    samples_per_question: int = Field(5, ge=1)
    """Trajectories per question and round."""
    questions_per_round: int | None = Field(None, ge=1)
    """Each round takes the next N questions, and starts again at the end. Default: all."""
    step_delimiter: str = Field(".\n\n", min_length=1)
    """The text that ends a step."""
    max_step_tokens: int = Field(8192, ge=1)
    """A step also ends at this many tokens."""
    first_window: int = Field(64, ge=1)
    """Tokens that the student writes before the teacher first scores them."""
    window_growth: float = Field(0.25, ge=0)
    """Later windows are this share of the tokens so far, and at least `first_window`."""
    max_in_flight: int = Field(256, ge=1)
    """Most trajectories begun and unfinished per rank. The KV caches decide how many run."""
    sleep_between_turns: bool | None = None
    """An engine gives its memory up for the other's turn. Default: `plan` chooses."""
    prefill_chunk: int = Field(2048, ge=16)
    """Tokens per engine step."""


class MotabSettings(Section):
    """The method."""

    gamma0: float = Field(0.3, ge=0, le=1)
    """The boundary at zero entropy."""
    alpha: float = Field(1.0, ge=0)
    """How fast entropy lowers the boundary; 0 makes it fixed."""
    top_k: int = Field(20, ge=1, le=128)
    """Entropy is taken over this many of the teacher's likeliest tokens."""
    revision_text: str = "However,\n\n"
    """Joins the student's mistake to the correction."""
    backtrack: bool = True
    """False corrects from the breach itself."""
    stitch: bool = True
    """False leaves the mistake and the revision text out of the sample."""
    train_on: Literal["safe", "all"] = "safe"
    """`safe` leaves the breaching step out of the loss."""
    target_backtrack_rate: float | None = Field(None, gt=0, lt=1)
    """Choose each round's `gamma0`, and a lower `alpha` if need be, to meet this rate."""
    min_backtrack_rate: float = Field(0, ge=0, lt=1)
    """Stop early in a round whose rate of breaches by value is below this."""
    calibration_samples: int = Field(256, ge=1)
    """The most trajectories that a calibration writes."""
    self_revisions: int = Field(0, ge=0)
    """How often in a trajectory the student's own revision may answer a breach."""
    breach_on_wrong: bool = False
    """A wrong answer that the teacher passed breaches at its weakest step."""
    drop_wrong: bool = False
    """Train only on samples whose final answer is right. It applies to every method."""

    @model_validator(mode="after")
    def _check_rates(self) -> Self:
        if self.target_backtrack_rate and self.min_backtrack_rate > self.target_backtrack_rate:
            raise ValueError("min_backtrack_rate exceeds target_backtrack_rate; lower it")
        return self


class ImitkdSettings(Section):
    """`method: imitkd`."""

    teacher_probability: float = Field(0.5, ge=0, le=1)
    """The chance that the teacher writes a step."""


class SkdSettings(Section):
    """`method: skd`."""

    beta: float = Field(0.8, ge=0)
    """A student's step is kept when the teacher's mean probability exceeds beta times its own."""


class OpdSettings(Section):
    """`method: opd`."""

    top_k: int = Field(32, ge=2, le=128)
    """The default loss, a renormalised reverse KL, is over this many of the likeliest tokens."""
    rollout_questions: int = Field(32, ge=1)
    """Questions per batch of rollouts. The student trains on each batch before the next."""
    max_rollout_tokens: int | None = Field(None, ge=1)
    """Cut each rollout at this many tokens. Default: what `max_length` leaves."""


class DasdSettings(Section):
    """`method: dasd`."""

    low_temperature: float = Field(0.6, ge=0)
    """The teacher's temperature in the first stage."""
    high_temperature: float = Field(1.0, ge=0)
    """The teacher's temperature in the second stage."""
    candidates: int = Field(4, ge=1)
    """Teacher trajectories written for each one that is kept."""
    gap: float = Field(0.2, ge=0, le=1)
    """A step counts as divergent when the teacher's value exceeds the student's by this much."""

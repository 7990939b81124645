"""What planning decides. The run follows it."""

from dataclasses import dataclass, field

from motab_train.planning.memory import Job, Phases


@dataclass(frozen=True)
class Layout:
    max_length: int
    dtype: str
    teacher_tp: int
    teachers_per_node: int
    """0 when no teacher runs here."""
    teacher_context: int
    student_kv_bytes: int
    """On one device, as is `teacher_kv_bytes`."""
    teacher_kv_bytes: int
    student_kv_tokens: int
    """What one engine's cache holds, as is `teacher_kv_tokens`."""
    teacher_kv_tokens: int
    problems: tuple[str, ...]
    notes: tuple[str, ...]
    memory: Phases = field(repr=False, compare=False)
    job: Job = field(repr=False, compare=False)

    @property
    def fits(self) -> bool:
        return not self.problems

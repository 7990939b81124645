"""A recipe placed on a machine, and what each of its phases keeps in memory.

docs/machines.md lists the assumptions.
"""

import math
from dataclasses import asdict, dataclass, field
from typing import Any, Self

from motab_train.config.settings import Recipe
from motab_train.methods import find_method
from motab_train.methods.keys import makes_attempts
from motab_train.methods.protocols import Method, Workload
from motab_train.planning.shape import ModelShape

GIB = 2**30

_GPU_PROCESS = 2 * GIB  # a CUDA context, library workspaces and NCCL's buffers
_CUDA_GRAPHS = GIB  # per engine; sleep does not release them
_CPU_PROCESS = 3 * GIB // 4  # Python with torch and vLLM imported
_HOST_PROCESS = 2 * GIB  # a rank's or a teacher worker's share of a GPU node's RAM
HEADROOM = 0.08  # vLLM is given its cache size and profiles nothing, so errors here are not caught

_OPTIMISER_BYTES = 16  # float32 master weights, two Adam moments and accumulated gradients
_HOST_BYTES = {"park": 12, "optimizer": 20}  # a parked gradient is empty; offload keeps two
_SAMPLER_BYTES = 28  # per logit: float32 copies for softmax and top-p, and int64 sort indices

# The engines and the trainer keep to these bounds.
SAMPLED_SEQUENCES = 256
SCORED_LOGITS = 2**28
LOSS_LOGITS = 2**25
LIVE_PARAMETERS = 5 * 10**8  # DeepSpeed's bound on gathered parameters, and its optimiser sub-group
REDUCE_BUCKET = 10**8

_ZERO_STATE = "ZeRO-3 state"
TEACHER_PHASE = "teacher's turn"

Phases = dict[str, dict[str, int]]
"""Bytes by phase and item: on one GPU, or on CPU in the whole host."""


@dataclass(frozen=True)
class Work(Workload):
    """What the recipe's method asks of the models."""

    monitors: bool = False  # whether the teacher scores each of the student's steps
    target_k: int = 0  # the size of a token's soft target
    attempts: bool = False  # whether the student first answers every question to its end
    first_round: int = 1  # of the stage, whose last is the recipe's `rounds`

    @classmethod
    def of(cls, recipe: Recipe, method: Method | None = None, first_round: int = 1) -> Self:
        method = method or find_method(recipe.method)
        workload = _SCORING_ONLY if recipe.synthesis.reuse else method.workload(recipe)
        return cls(
            **asdict(workload),
            monitors=method.monitors and not recipe.synthesis.reuse,
            target_k=method.target_k(recipe),
            attempts=makes_attempts(method, recipe),
            first_round=first_round,
        )


_SCORING_ONLY = Workload(teacher_share=0, few_turns=True, student_scores=False)
STUDENT_ALONE = Work(teacher_share=0, student_scores=False)


@dataclass(frozen=True)
class Machine:
    ranks_per_node: int
    nodes: int
    memory: int
    """Bytes per GPU, or the host's RAM on CPU."""
    cuda: bool
    host_memory: int | None = None
    """A GPU node's RAM, where it is known."""

    @property
    def ranks(self) -> int:
        return self.ranks_per_node * self.nodes


@dataclass(frozen=True)
class Job:
    """A recipe placed on a machine."""

    recipe: Recipe
    machine: Machine
    student: ModelShape
    teacher: ModelShape | None
    """None when no teacher runs on this machine."""
    training: bool
    max_length: int
    teacher_context: int
    teacher_tp: int
    dtype: str
    swaps: bool = False
    """Each engine sleeps through the other's turn, and so has the memory to itself."""
    offload: str = "none"
    teacher_gpus: int = 0
    """Those of a node that are the teacher's alone, and run no rank."""
    work: Work = field(default_factory=Work)
    other_teachers: dict[str, "Job"] = field(default_factory=dict)
    """The job with each of `teachers` as its teacher. Only one is loaded at a time."""
    common_student_kv: int | None = None
    """With several teachers: the student's cache, which must fit beside each."""

    @property
    def by_teacher(self) -> dict[str | None, "Job"]:
        """By its name in `teachers`. This job, which has `teacher`, is under None."""
        jobs: dict[str | None, Job] = {None: self}
        return jobs | self.other_teachers

    @property
    def rounds(self) -> range:
        return range(self.work.first_round, self.recipe.rounds + 1)

    @property
    def ranks_per_node(self) -> int:
        return self.machine.ranks_per_node - self.teacher_gpus

    @property
    def ranks(self) -> int:
        return self.ranks_per_node * self.machine.nodes

    @property
    def trained_parameters(self) -> int:
        lora = self.recipe.train.lora
        return self.student.adapter_parameters(lora.rank) if lora else self.student.parameters

    @property
    def dtype_bytes(self) -> int:
        return 4 if self.dtype == "float32" else 2

    @property
    def student_context(self) -> int:
        return min(self.recipe.longest_text, self.student.context_length)

    @property
    def teacher_length(self) -> int:
        """The teacher's tokens for one full-length trajectory."""
        if shows_solution(self.recipe):
            return self.teacher_context
        return min(self.max_length, self.teacher_context)

    @property
    def teachers_per_node(self) -> int:
        if self.teacher is None:
            return 0
        if not self.machine.cuda:
            return 1
        gpus = self.teacher_gpus or self.ranks_per_node
        return gpus // self.teacher_tp

    @property
    def ranks_per_teacher(self) -> int:
        return self.ranks_per_node // max(1, self.teachers_per_node)

    @property
    def ranks_sharing(self) -> int:
        """How many ranks draw on `machine.memory`."""
        return 1 if self.machine.cuda else self.ranks_per_node

    @property
    def workers_sharing(self) -> int:
        """How many of the teacher's workers draw on `machine.memory`."""
        if self.teacher is None:
            return 0
        return 1 if self.machine.cuda else self.teacher_tp


def shows_solution(recipe: Recipe) -> bool:
    """Whether the teacher's prompt may be as long as a trajectory."""
    return recipe.teacher.shows("solution", "attempt", "right_attempt")


def phases(job: Job, student_kv: int, teacher_kv: int) -> Phases:
    """Where the engines are not awake on one device together, `synthesis` is the student's part."""
    ranks, workers = job.ranks_sharing, job.workers_sharing
    cuda = job.machine.cuda
    teacher_apart = cuda and job.teacher_gpus > 0
    process = _GPU_PROCESS + _CUDA_GRAPHS if cuda else _CPU_PROCESS
    processes = ranks if teacher_apart else ranks + workers
    always = {"processes": processes * process}
    if job.training:
        always[_ZERO_STATE] = ranks * _zero_state(job, resting=True)

    student_weights = {"student engine weights": ranks * job.student.weight_bytes(job.dtype_bytes)}
    engines = student_weights | {"student KV cache": ranks * student_kv}
    # On a GPU the student scores a whole chunk at start-up, whatever the method.
    scores = cuda or job.work.student_scores
    workspace = _workspace(job, job.student, ranks, tp=1, ranks_served=1, scores=scores)
    teachers_turn = {}
    if job.teacher:
        tp = job.teacher_tp
        held = {
            "teacher weights": workers * job.teacher.weight_bytes(job.dtype_bytes, tp),
            "teacher KV cache": workers * teacher_kv,
        }
        used = _workspace(job, job.teacher, workers, tp, job.ranks_per_teacher, scores=True)
        if teacher_apart:
            teachers_turn = {"processes": process} | held | used
        elif cuda and job.swaps:  # vLLM's sleep empties torch's cache, and so frees the workspace
            teachers_turn = always | held | used
        else:
            engines |= held
            workspace = {item: need + used[item] for item, need in workspace.items()}
    result = {"synthesis": always | engines | workspace}
    if teachers_turn:
        result[TEACHER_PHASE] = teachers_turn
    if not job.training:
        return result

    # Sleep frees nothing on CPU.
    asleep = always if cuda else always | engines
    for phase, items in _trainer(job).items():
        result[phase] = asleep | {item: ranks * need for item, need in items.items()}
        if phase != "weight sync":
            result[phase][_ZERO_STATE] = ranks * _zero_state(job, resting=False)
    # A parked base returns only before the engine wakes, and is no larger than the engine's copy.
    result["weight sync"] |= student_weights
    return result


def _zero_state(job: Job, resting: bool) -> int:
    """One rank's, while it trains or while it does not."""
    on_host = job.offload == "optimizer" or (resting and job.offload == "park")
    optimiser = 0 if on_host and job.machine.cuda else job.trained_parameters * _OPTIMISER_BYTES
    weights = job.trained_parameters if resting and parks_base(job) else job.student.parameters
    return (weights * job.dtype_bytes + optimiser) // job.ranks


def parks_base(job: Job) -> bool:
    """Whether the weights that LoRA freezes wait in host memory while the engines are awake."""
    return bool(job.recipe.train.lora) and job.offload != "none" and job.machine.cuda


def _workspace(
    job: Job, model: ModelShape, copies: int, tp: int, ranks_served: int, scores: bool
) -> dict[str, int]:
    return {
        "activations": copies * _engine_activations(job, model, tp),
        "sampler": copies * _sampler(job, model, ranks_served),
        "scoring workspace": copies * _scoring(job, model, tp) if scores else 0,
    }


def peak(memory: Phases) -> int:
    return max(sum(items.values()) for items in memory.values())


def host_bytes(job: Job) -> dict[str, int]:
    """What a GPU node keeps in host RAM, with the teacher that needs the most."""
    return max(map(_host_bytes, job.by_teacher.values()), key=lambda need: sum(need.values()))


def _host_bytes(job: Job) -> dict[str, int]:
    if not job.machine.cuda:
        return {}
    size = job.dtype_bytes
    workers = job.teachers_per_node * job.teacher_tp
    need = {"processes": (job.ranks_per_node + workers) * _HOST_PROCESS}
    if job.swaps:  # by then the ranks have loaded the student, and freed that memory
        need["the sleeping students"] = job.ranks_per_node * job.student.pinned_bytes(size)
    elif job.training:
        need["loading the student"] = job.ranks_per_node * job.student.parameters * size
    if job.teacher and not job.teacher_gpus and (job.training or job.swaps):
        need["the sleeping teacher"] = workers * job.teacher.pinned_bytes(size, job.teacher_tp)
    if job.training and job.offload != "none":
        need["the optimiser"] = (
            job.trained_parameters * _HOST_BYTES[job.offload] // job.machine.nodes
        )
        if parks_base(job):
            need["the frozen weights"] = job.student.parameters * size // job.machine.nodes
    return need


def _trainer(job: Job) -> Phases:
    """One rank's temporaries."""
    model, size = job.student, job.dtype_bytes
    # In attention a rank has the whole pack for its share of the heads, which is as much.
    pack_share = math.ceil(job.max_length / job.recipe.train.sequence_parallel)
    tokens = pack_share * job.recipe.train.micro_batch_size
    layer = tokens * _layer_width(model, 1) * size
    if job.recipe.train.gradient_checkpointing:
        kept = model.layers * tokens * model.hidden * size + layer
    else:
        kept = model.layers * layer
    logits = min(tokens * model.vocabulary, LOSS_LOGITS)
    gathered = min(model.parameters, LIVE_PARAMETERS + model.embedding) * size
    largest = max(model.embedding, 2 * max(1, model.experts) * model.mlp * model.hidden)
    merging = 2 * 4 * model.mlp * model.hidden if job.recipe.train.lora else 0  # in float32
    sub_group = min(job.trained_parameters // job.ranks, LIVE_PARAMETERS)
    return {
        "training": {
            "activations": kept + layer,  # the second layer's worth is its gradients
            "loss": logits * (size + 8) + model.embedding * (size + 4),
            "gathered weights": gathered + min(model.parameters, REDUCE_BUCKET) * 4,
        },
        "optimiser step": {"optimiser temporaries": sub_group * 8},
        # The gather's buffer, the tensor, and the copy that the engine loads from.
        "weight sync": {"gathered weights": 3 * largest * size + merging},
        "start-up": {"unsharded student": model.parameters * size},
    }


def _layer_width(model: ModelShape, tp: int) -> int:
    """The values that one layer computes for one token."""
    attention = 3 * (model.heads + model.kv_heads) * model.head_size
    mlp = 4 * model.mlp * max(1, model.active_experts)
    return (6 + model.active_experts) * model.hidden + (attention + mlp) // tp


def _engine_activations(job: Job, model: ModelShape, tp: int) -> int:
    asked = _engine_args(job, model).get("max_num_batched_tokens")
    chunk = asked or job.recipe.synthesis.prefill_chunk
    return chunk * _layer_width(model, tp) * job.dtype_bytes


def _sampler(job: Job, model: ModelShape, ranks_served: int) -> int:
    arguments = _engine_args(job, model)
    most = arguments.get("max_num_seqs") or SAMPLED_SEQUENCES
    speculation = arguments.get("speculative_config") or {}
    drafts = speculation.get("num_speculative_tokens") or 0
    sequences = min(most, job.recipe.synthesis.max_in_flight * ranks_served)
    return sequences * (1 + drafts) * model.vocabulary * _SAMPLER_BYTES


def _engine_args(job: Job, model: ModelShape) -> dict[str, Any]:
    settings = job.recipe.teacher if model is job.teacher else job.recipe.student
    return settings.engine_args


def _scoring(job: Job, model: ModelShape, tp: int) -> int:
    rows = min(job.recipe.synthesis.prefill_chunk, SCORED_LOGITS // model.vocabulary)
    # Gathering the workers' slices of the vocabulary makes a second copy.
    copies = 2 if tp > 1 else 1
    return copies * rows * model.vocabulary * job.dtype_bytes

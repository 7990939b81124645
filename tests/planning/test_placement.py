"""What `plan` chooses on smaller machines, and what it counts besides GPU memory."""

import json

import pytest

from motab_train.cli import main
from motab_train.config.recipe import load_recipe, recipe_names
from motab_train.errors import UserError
from motab_train.planning import Machine, make_plan, model_shape
from motab_train.planning.disk import download_bytes, run_bytes
from motab_train.planning.known import KNOWN

GIB, STUDENT, TEACHER = 2**30, 4_022_468_096, 32_762_123_264


def plan(gpus, gib, *overrides, recipe="qwen3_4b_limo", host=None):
    return make_plan(load_recipe(recipe, overrides), Machine(gpus, 1, int(gib * GIB), True, host))


@pytest.mark.parametrize(
    ("recipe", "gpus", "gib"),
    [
        ("qwen3_4b_limo", 8, 39.3),
        ("qwen3_4b_limo", 4, 47.4),
        ("qwen3_4b_limo", 2, 79),
        ("qwen3_1_7b_limo", 1, 47.4),
        ("one_gpu", 1, 23.5),
        ("one_gpu", 1, 21.95),
    ],
)
def test_recipes_fit_what_cards_of_their_size_report(recipe, gpus, gib):
    result = plan(gpus, gib, recipe=recipe)
    assert result.fits and result.teacher_kv_tokens > result.teacher_context > result.max_length


def test_what_cannot_fit_is_pointed_to_what_does():
    assert "The nearest recipe that fits here is one_gpu" in "".join(plan(1, 24).problems)
    assert "is qwen3_1_7b_limo" in "".join(plan(1, 48).problems)


def test_in_its_turn_an_engine_has_the_others_memory():
    memory = plan(8, 80).memory
    own, teachers = memory["synthesis"], memory["teacher's turn"]
    assert "teacher weights" not in own and "student engine weights" not in teachers
    assert own["student KV cache"] > 40 * GIB < teachers["teacher KV cache"]
    assert max(sum(own.values()), sum(teachers.values())) <= 0.92 * 80 * GIB


@pytest.mark.parametrize(
    ("offload", "resting", "training", "host"), [("park", 2, 18, 45.0), ("optimizer", 2, 2, 74.9)]
)
def test_the_optimiser_leaves_the_gpu_when_the_plan_says(offload, resting, training, host):
    result = plan(4, 80, f"train.offload={offload}")
    assert result.memory["synthesis"]["ZeRO-3 state"] == STUDENT * resting // 4
    assert result.memory["training"]["ZeRO-3 state"] == STUDENT * training // 4
    assert "gives up" in result.render() and f"{host} GiB for the optimiser" in result.render()


def test_the_slower_modes_are_kept_for_where_they_are_needed():
    assert plan(8, 80).job.offload == "none" and plan(2, 80).job.offload == "park"
    assert plan(1, 48, recipe="qwen3_1_7b_limo").job.offload == "optimizer"
    assert not plan(8, 80, recipe="qwen3_4b_limo_skd").job.swaps  # it would sleep at every step


def test_a_teacher_with_gpus_of_its_own():
    result = plan(8, 80, "teacher.gpus=2")
    assert (result.job.ranks, result.teacher_tp, result.teachers_per_node) == (6, 2, 1)
    assert result.memory["teacher's turn"]["teacher weights"] == TEACHER
    assert result.memory["training"]["ZeRO-3 state"] == STUDENT * 18 // 6
    with pytest.raises(UserError, match="leaves none"):
        plan(8, 80, "teacher.gpus=8")


def test_short_of_host_memory_the_teacher_gets_gpus_on_which_it_never_sleeps():
    assert plan(8, 80, host=64 * GIB).job.teacher_gpus > 0
    assert "of host memory" in plan(8, 80, "teacher.gpus=0", host=64 * GIB).problems[0]


@pytest.mark.parametrize(
    ("quantisation", "gigabytes"),
    [
        ({"quant_method": "fp8", "weight_block_size": [128, 128]}, 34.3),
        ({"quant_method": "awq", "bits": 4, "group_size": 128}, 19.3),
        ({"quant_method": "gptq", "bits": 4, "group_size": 128}, 19.3),
    ],
)
def test_a_quantised_teacher_counts_at_its_real_size(tmp_path, quantisation, gigabytes):
    """By hand: 1.56B embedding weights in 16 bits, and 31.2B others in 8 or 4.16."""
    config = KNOWN["Qwen/Qwen3-32B"] | {"quantization_config": quantisation}
    (tmp_path / "config.json").write_text(json.dumps(config))
    assert model_shape(str(tmp_path), "k").weight_bytes(2) / 1e9 == pytest.approx(
        gigabytes, abs=0.1
    )
    with pytest.raises(UserError, match="cannot be trained"):
        plan(8, 80, f"student.model={tmp_path}")


def test_engine_arguments_that_change_the_model_change_the_plan():
    longer = "teacher.engine_args.hf_overrides.max_position_embeddings=131072"
    assert plan(8, 80, "max_length=65536", longer).teacher_context == 81920
    fp8 = plan(8, 80, "teacher.engine_args.quantization=fp8").memory["teacher's turn"]
    assert fp8["teacher weights"] == pytest.approx(34.3e9 / 8, rel=0.01)


def test_disk():
    job = plan(8, 80).job
    assert run_bytes(job) == STUDENT * (2 * 12 + 2 * 2)  # two checkpoints, and two rounds' students
    assert sum(download_bytes(job).values()) == 2 * (STUDENT + TEACHER)


def test_plan_prints_the_whole_run_for_the_real_questions(capsys):
    assert main(["plan", "--recipe", "qwen3_4b_limo"]) == 0
    text = capsys.readouterr().out
    for part in ("for 4,000 trajectories", "4 evaluations of 3,105", "the whole run", "Disk: "):
        assert part in text


@pytest.mark.parametrize("recipe", [*map(load_recipe, recipe_names())], ids=recipe_names())
def test_recipes_of_several_rounds_expect_the_students_revisions(recipe):
    assert recipe.motab.self_revisions or recipe.rounds == 1 or recipe.method != "motab"

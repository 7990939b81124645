"""What `plan` chooses on smaller machines, and what it counts besides GPU memory."""

import json

import pytest

from motab_train.commands.cli import main
from motab_train.config.recipe import load_recipe, recipe_names
from motab_train.errors import UserError
from motab_train.planning import Machine, make_plan
from motab_train.planning.disk import download_bytes, run_bytes
from motab_train.planning.memory import host_bytes
from motab_train.planning.models import KNOWN, model_shape
from motab_train.planning.plan import by_teacher
from motab_train.planning.timing import round_seconds, surveyed_turn_ends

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
    logits = 1766 * 151_936 * 2  # a chunk's, which the teacher's workers also gather
    assert (own["scoring workspace"], teachers["scoring workspace"]) == (logits, 2 * logits)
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


def test_loras_frozen_weights_leave_their_memory_to_the_caches():
    kept, parked = (plan(1, 22, f"train.offload={o}", recipe="one_gpu") for o in ("none", "park"))
    base, adapter = 1_720_574_976, 28 * 32 * (4 * 2048 + 2 * 24 * 128 + 3 * (2048 + 6144))
    assert parked.memory["teacher's turn"]["ZeRO-3 state"] == 2 * adapter
    assert parked.memory["training"] == kept.memory["training"]
    assert host_bytes(parked.job)["the frozen weights"] == 2 * base
    assert parked.teacher_kv_bytes - kept.teacher_kv_bytes > 2 * base
    assert plan(1, 22, recipe="one_gpu").job.offload == "park"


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


@pytest.mark.parametrize(("memory", "status"), [(1024, 0), (24, 2)])
def test_no_gpus_plans_for_this_hosts_ram(capsys, monkeypatch, memory, status):
    monkeypatch.setattr("motab_train.utils.machine.memory_limit", lambda: memory * GIB)
    assert main(["plan", "--recipe", "qwen3_4b_limo", "--gpus", "0", "max_length=4096"]) == status
    assert f"1 x CPU rank in {memory:,}.0 GiB of RAM" in capsys.readouterr().out


@pytest.mark.parametrize("recipe", [*map(load_recipe, recipe_names())], ids=recipe_names())
def test_recipes_that_stitch_for_several_rounds_expect_the_students_revisions(recipe):
    stitches = recipe.method == "motab" and recipe.motab.stitch
    assert recipe.motab.self_revisions or recipe.rounds == 1 or not stitches


SECOND = ("teachers.code.model=Qwen/Qwen3-32B", "teachers.code.where.topic=code")
SMALL = "teacher.model=Qwen/Qwen3-8B"


def seconds(result, phase, trajectories=4000):
    return round_seconds(result.job, trajectories)[0][phase]


@pytest.mark.parametrize("awake", ["true", "false"])
def test_two_teachers_need_the_memory_of_the_larger_and_the_disk_of_both(awake):
    fixed = f"synthesis.sleep_between_turns={awake}", "train.offload=none"
    recipe = load_recipe("qwen3_4b_limo", [SMALL, *SECOND, *fixed])
    both, larger = by_teacher(make_plan(recipe, Machine(8, 1, 80 * GIB, True))), plan(8, 80, *fixed)
    assert list(both) == [None, "code"] and both[None].fits
    assert both[None].student_kv_bytes == both["code"].student_kv_bytes == larger.student_kv_bytes
    assert both["code"].teacher_kv_bytes == pytest.approx(larger.teacher_kv_bytes, rel=0.01)
    assert both[None].teacher_kv_bytes > larger.teacher_kv_bytes
    assert host_bytes(both[None].job) == host_bytes(larger.job)
    assert sum(download_bytes(both[None].job).values()) == 2 * (STUDENT + TEACHER + 8_190_735_360)
    assert seconds(both[None], "loading the teachers") == pytest.approx(120 + 65.5 + 16.4, abs=0.1)
    assert seconds(both[None], "training") == seconds(larger, "training")
    assert "code: Qwen/Qwen3-32B" in both[None].render()


def test_a_further_teacher_decides_the_placement_and_is_named_in_mistakes():
    assert plan(1, 22, recipe="one_gpu").fits
    assert "with teachers.code needs" in plan(1, 22, *SECOND, recipe="one_gpu").problems[0]
    served = plan(8, 80, "teacher.url=http://localhost:8000", *SECOND).job
    assert not served.swaps and served.other_teachers["code"].swaps
    with pytest.raises(UserError, match=r"teachers\.code\.tensor_parallel_size cannot be 3"):
        plan(8, 80, *SECOND, "teachers.code.tensor_parallel_size=3")
    with pytest.raises(UserError, match=r"different `gpus` \(2, 4\)"):
        plan(8, 80, *SECOND, "teachers.code.gpus=2", "teacher.gpus=4")


def test_ranks_that_share_a_pack_share_its_activations():
    whole, shared = plan(8, 80), plan(8, 80, "train.sequence_parallel=4")
    assert whole.memory["training"]["activations"] == 4 * shared.memory["training"]["activations"]
    long = "train.gradient_checkpointing=false"
    assert "train.sequence_parallel=4" in plan(8, 80, long).problems[-1]
    assert "Use one of 1, 2, 4, 8." in plan(8, 80, "train.sequence_parallel=3").problems[0]


def test_replayed_and_mixed_samples_take_time_to_train():
    plain = seconds(plan(8, 80), "training")
    # The three rounds train on 1, 2 and 2 rounds' samples.
    assert seconds(plan(8, 80, "train.replay=1"), "training") == pytest.approx(plain * 5 / 3)
    mixed = plan(8, 80, "train.mix.path=own.jsonl", "train.mix.share=0.5")
    assert seconds(mixed, "training") == pytest.approx(plain * 1.5)


@pytest.mark.parametrize(
    ("change", "each"),
    [
        ("loss.kind=jsd", 161),
        ("method=opd", 161),
        ("method=opd loss.kind=renormalised_reverse_kl", 257),
    ],
)
def test_soft_targets_take_disk(change, each):
    more = run_bytes(plan(8, 80, *change.split()).job, 1000) - run_bytes(plan(8, 80).job, 1000)
    assert more == pytest.approx(3 * 1000 * 0.4 * 32768 * each)


def test_a_variant_is_planned_as_motab_and_an_unknown_method_with_caution(tmp_path):
    (tmp_path / "mine.py").write_text(
        "from motab_train.methods import motab\nVARIANT, plain = motab.variant(), motab.write\n"
    )
    assert not plan(8, 80, f"method={tmp_path}/mine.py:plain").job.swaps
    variant = plan(8, 80, f"method={tmp_path}/mine.py:VARIANT")
    assert variant.seconds(800) == plan(8, 80).seconds(800) > 0
    assert variant.seconds(None) is None and plan(1, 24).seconds(800) is None


def test_a_turn_ends_just_after_where_the_surveys_breaches_lie():
    """By hand: writing 16,000 tokens takes 2 s, and reading 1,024 again 0.07 s."""
    job, whole = plan(8, 80).job, [(16_000, 16_000)] * 50
    assert (
        surveyed_turn_ends(job, whole)
        == ()
        == surveyed_turn_ends(job, whole + [(15_000, 16_000)] * 50)
    )
    assert surveyed_turn_ends(job, whole + [(900, 16_000)] * 50) == (1024 / 32768,)
    assert surveyed_turn_ends(plan(8, 80, "teacher.gpus=4").job, whole) is None

import pytest

from motab_train.commands.cli import main
from motab_train.config.recipe import load_recipe, recipe_yaml, stages_of
from motab_train.errors import UserError
from motab_train.planning import Machine
from motab_train.run.placing import place_on


def spans(recipe, extended_after=()):
    return [
        (s.first_round, s.recipe.rounds, s.recipe.method) for s in stages_of(recipe, extended_after)
    ]


def test_rounds_are_numbered_through_and_raising_them_adds_a_stage():
    assert spans(load_recipe("toy_staged")) == [(1, 1, "sft"), (2, 3, "opd")]
    assert spans(load_recipe("toy_staged", ["rounds=5"]))[2:] == [(4, 5, "opd")]
    assert spans(load_recipe("toy", ["rounds=4"]), [1, 9]) == [(1, 1, "motab"), (2, 4, "motab")]
    assert spans(load_recipe("toy_staged", ["stages=null", "rounds=1"])) == [(1, 1, "motab")]


def test_a_stages_values_have_their_keys_types_and_are_stored(tmp_path):
    stages = "stages=[{rounds: 1, train: {learning_rate: 1e-3}, data.system: 5, motab.gamma0: 0.2}]"
    recipe = load_recipe("qwen3_4b_limo", [stages])
    (tmp_path / "r.yaml").write_text(recipe_yaml(recipe))
    for whole in (recipe, load_recipe(str(tmp_path / "r.yaml"))):
        [own] = (stage.recipe for stage in stages_of(whole))
        assert (own.train.learning_rate, own.data.system, whole.rounds) == (1e-3, "5", 1)
        assert not own.motab.calibrates and whole.motab.calibrates


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("stages=[{method: sft}]", "Stage 1 needs `rounds`"),
        ("stages=[{rounds: 0}]", "Stage 1 needs `rounds`"),
        ("stages={rounds: 1}", "a list of stages"),
        ("stages=[{rounds: 1}, {rounds: 1, train.epoch: 1}]", "stage 2: Unknown key"),
        ("stages=[{rounds: 1, student: {model: x}}]", "student.model, which belongs to the whole"),
        ("stages=[{rounds: 1, train.lora.rank: 4}]", "belongs to the whole run"),
        ("rounds=2", "the stages have 3"),
        ("eval.patience=1", "needs eval.validation"),
        ("synthesis.pass_rate=[0.8, 0.2]", r"\[low, high\]"),
    ],
)
def test_mistakes(override, message):
    with pytest.raises(UserError, match=message):
        load_recipe("toy_staged", [override])


def test_a_gamma0_that_is_set_is_not_overruled_by_an_inherited_target():
    assert not load_recipe("qwen3_4b_limo", ["motab.gamma0=0.5"]).motab.calibrates
    assert load_recipe("toy", ["motab.target_backtrack_rate=0.5"]).motab.calibrates


@pytest.mark.parametrize("first", ["method: sft", "method: rft", "teacher.model: Qwen/Qwen3-8B"])
@pytest.mark.parametrize("gpus", ["null", "4"])
def test_every_stage_has_the_same_ranks_and_student_engine(first, gpus):
    keys = [f"stages=[{{rounds: 1, {first}}}, {{rounds: 2}}]", f"teacher.gpus={gpus}"]
    one, two = (
        p.plan
        for p in place_on(load_recipe("qwen3_4b_limo", keys), Machine(8, 1, 80 * 2**30, True))
    )
    assert one.fits and two.fits and one.student_kv_bytes == two.student_kv_bytes
    assert one.job.ranks == two.job.ranks == (4 if gpus == "4" else 8)


def test_plan_counts_stages_attempts_and_twins(capsys):
    def seconds(*keys):
        stages = place_on(load_recipe("qwen3_4b_limo", keys), Machine(8, 1, 80 * 2**30, True))
        return sum(placed.plan.seconds(800, 100) for placed in stages)

    assert seconds("stages=[{rounds: 1}, {rounds: 2}]") == pytest.approx(seconds())
    assert seconds("motab.stitch=both") > seconds()
    assert main(["plan", "--recipe", "qwen3_4b_limo_staged", "synthesis.pass_rate=[0, 0.8]"]) == 0
    said = capsys.readouterr().out
    assert "== Stage 2: motab" in said and "  attempts " in said and "The whole run takes" in said

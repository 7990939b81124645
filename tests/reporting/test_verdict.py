from motab_train.reporting.verdict import best_round, setbacks


def rows(name, scores, unended=None):
    return [
        {
            "round": round,
            f"eval/{name}/pass@1": score,
            f"eval/{name}/level_1/pass@1": 1 - score,
            f"eval/{name}/questions": 200,
            f"eval/{name}/cut_by_length": unended[round] if unended else 0,
        }
        for round, score in enumerate(scores)
    ]


def test_only_a_fall_beyond_the_noise_is_a_setback():
    """At about 45% on 200 questions, 1.96 standard errors of a difference are 9.8 points."""
    slide = rows("a", [0.1, 0.5, 0.41, 0.39])
    assert setbacks(slide, 1) == setbacks(slide, 2) == []
    assert setbacks(slide, 3) == ["accuracy on a fell from 50.0% after round 1 to 39.0%"]


def test_learning_to_loop_is_a_setback():
    [found] = setbacks(rows("a", [0.06, 0.06, 0.03], [0.1, 0.12, 0.73]), 2)
    assert "never end rose from 10.0% before training to 73.0%" in found


def test_longer_answers_that_are_more_often_right_are_none():
    assert setbacks(rows("a", [0.26, 0.3, 0.84], [0, 0, 0.05]), 2) == []


def test_the_best_round_is_judged_on_the_benchmarks_that_every_round_has():
    late = rows("late", [0, 0, 1.0])[2:]
    assert best_round(rows("a", [0.1, 0.5, 0.4]) + rows("b", [0.1, 0.25, 0.3]) + late) == (1, 0.375)
    assert best_round([{"round": 1, "train/loss": 1.0}]) is None

"""The filter that an unset `motab.drop_wrong` applies to a written round."""

import json

import pytest

from motab_train.synthesis.wrong_samples import drop_if_mostly_wrong


def line(correct, finished=True, filtered=None):
    sample = {"id": "0-0", "question_id": "0", "round": 1, "method": "motab", "question": "?"}
    sample |= {
        "token_ids": [1, 2],
        "prompt_length": 1,
        "text": "",
        "teacher_prompt": "",
        "steps": [],
    }
    sample |= {"correct": correct, "finished": finished, "filtered": filtered}
    return json.dumps(sample | {"loss_spans": [] if filtered else [[1, 2]]}).encode() + b"\n"


def reasons(lines):
    amended = b"".join(drop_if_mostly_wrong(lambda: iter(lines))).splitlines()
    samples = list(map(json.loads, amended))
    assert [not t["loss_spans"] for t in samples] == [bool(t["filtered"]) for t in samples]
    return [t["filtered"] for t in samples]


@pytest.mark.parametrize(
    ("right", "wrong", "drops"),
    [(9, 11, True), (10, 10, False), (2, 18, True), (1, 19, False), (5, 14, False), (0, 0, False)],
)
def test_it_acts_from_a_tenth_right_up_to_half(right, wrong, drops, caplog):
    expected = [None] * right + ["wrong answer" if drops else None] * wrong
    assert reasons([line(True)] * right + [line(False)] * wrong) == expected
    assert ("too few to train on alone" in caplog.text) == (right == 1)


def test_only_graded_samples_count_and_are_dropped():
    others = [line(None)] * 90 + [line(True, filtered="the correction is empty")] * 90
    graded = [line(True)] * 5 + [line(True, finished=False)] * 15
    assert reasons(others + graded) == (
        [None] * 90
        + ["the correction is empty"] * 90
        + [None] * 5
        + ["cut short before its answer"] * 15
    )

"""Each kind of answer: replies that give it, and replies that only seem to."""

from fractions import Fraction

import pytest
from hypothesis import given
from hypothesis import strategies as st

from motab_train.data import Question
from motab_train.evaluation.scoring import Item, MultipleChoice
from motab_train.grading.answers import last_choice
from motab_train.grading.grader import Grader

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def grader():
    with Grader(seconds=60) as grader:
        yield grader


def box(*contents):
    return [rf"So \boxed{{{content}}}." for content in contents]


ANALYSIS = "<|channel|>analysis<|message|>"
FINAL = "<|end|><|start|>assistant<|channel|>final<|message|>"
PICKS_C = [
    *box("C", "c", "(C)", "C. 12 m", r"\textbf{(C) } 12", r"\text{C. twelve metres}"),
    *box(r"\text{Option C}", r"\mathbf{C}", r"\textbf{(C)}\ \frac{1}{2}", "C: argon", "C) 12"),
    "The drop is \\boxed{12}.\n\nSo the correct option is:\nC. 12 m",
    "So the closest option is **C. 12 m**.",
    "The answer is C, 12 m.",
    "\\boxed{C}\n\nAnswer: 12 m",
    r"The answer is C, so the drop is \boxed{12}.",
    r"The answer is $\text{(C)}$.",
    r"\boxed{A}. However, the answer is C because it is inert.",
    r"\boxed{C}. Option A is wrong, and the other option is B.",
    "A is too small. Option C is correct.",
    "That gives 12, which corresponds to option C.",
    "I would go with C.",
    "**C. 12 m**\n\nThe ball falls for 2 seconds.",
    "The options are:\nA. 1\nB. 2\nC. 3\n\nC",
    "### Final Answer\n\n**C**",
    '{"answer": "C"}',
    "<answer>C</answer>",
    "<answer>\n(C) 12 m\n</answer>",
    "故选C。",
    "<answer>The answer is C</answer>",
    "The answer is most likely C.",
    "It is argon (option C).",
    "Answer: C\n\nEliminated choices: A, B, D",
    "The correct answer is:\n\nC. 12 m\n\nA. 3 m is too small.",
    "C. 12 m\n\nExplanation:\nA. 3 m is too small\nB. 5 m is too",
    "<think>The answer is A.</think>It must be (C).",
]
MISSES_C = [
    *box("B", "B. C is wrong", "C + 1", "C(5, 2)", "Carbon", "C, D", "12", "C_2", r"C \cup D"),
    "The answer is C or D.",
    "The answer is not C.",
    "The answer is B, since C is too large.",
    "So option C is wrong.",
    "The options are:\nC. 3\nD. 4",
    "A. 1\nB. 2\nC. 3",
    r"\boxed{C}. However, it is \boxed{15}.",
    r"\boxed{C}. Wait, the answer is (D).",
    "<think>The answer is C",
]

# A gold answer, replies that are right, and replies that are wrong.
KINDS = [
    ("C", PICKS_C, MISSES_C),
    ("A", ["The answer is A because it is.", "Answer: A"], ["The answer is A noble gas."]),
    ("I", ["The answer is (I)."], ["Answer: I do not know."]),
    ("J", box("J. 4"), box("I")),
    (r"\text{(B)}", box("B"), box("C")),
    (r"\textbf{(B)}\ 14", box("B", "14"), box("A", "15")),
    ("A, C", [*box("C, A", "AC"), "The answers are A and C."], box("A", "A, B, C")),
    ("r", box("r", "x = r"), box("s")),
    ("14", box(r"\textbf{(B) } 14", "fourteen", "14 marbles", "B. 14"), box("B", "14 fewer")),
    (
        "12",
        [
            "<think>\nMaybe the answer is 10. No.\n</think>\n\nThere are 12 eggs.",
            "Maybe \\boxed{10}.\n</think>\n12",
            f"{ANALYSIS}The answer is 10.{FINAL}There are 12.<|return|>",
            "analysisThe answer is 10.assistantfinalThere are 12.",
            "<think>\n3*4\n</think>\n<answer>\n12\n</answer>",
            "<answer>10</answer> No: <answer>There are 12 eggs.</answer>",
            r"\boxed{10}, or rather <answer>$12$</answer> after 3 tries",
            r"<answer>\boxed{12}</answer>",
            "所以答案是12。",
            "一共有12个。",
            "答案\uff1a\uff11\uff12",
        ],
        [
            "<think>\nMaybe the answer is 12. No, so I start again. Seven times nine is",
            "<think>\\boxed{12}</think>",
            "<think>\\boxed{12}</think>I cannot tell.",
            f"{ANALYSIS}\\boxed{{12}}",
            r"<answer>12</answer> However, \boxed{13}",
        ],
    ),
    (r"\frac{3}{4}", [r"<answer>\frac{3}{4}</answer>", *box("¾"), "It is ¾."], box("¼")),
    ("-6", ["So x = \u22126", *box("\u22126")], ["So x = 6"]),
    (r"7-3\sqrt{2}", [*box("7 - 3√2", "7 - √18"), "So x = 7 \u2212 3√2."], box("7 - 3√3")),
    (r"\sqrt{x+1}", box("√(x+1)", "sqrt(x + 1)"), box("√x+1")),
    ("x^2", box("x²"), box("x³")),
    ("2.5", box("2½"), box("½")),
    ("5", ["The area is 5 m².", "The area is 5 cm².", "It is 5 cm^2."], ["It is 5²."]),
    ("2π", box(r"2\pi"), box("2")),
    (r"x \le 3", box("x ≤ 3", "x <= 3"), box("x ≥ 3")),
    ("30", box("30°"), []),
    ("2.5e7", [*box(r"2.5 \times 10^{7}", "25000000", "2.5E+07"), "It is 2.5e7."], box("2.5e6")),
    ("25000000", ["So it is 2.5 \u00d7 10⁷ metres.", *box("25 million")], box("25")),
    ("4e-3", box("0.004", r"\frac{1}{250}"), box("0.04", "4e-4")),
    ("1e-05", box("10^{-5}", "10^-5"), box("10^{-6}")),
    ("2e-1", box("-1 + 2e", "0.2"), box("2e")),
    ("6.02e23", box(r"60.2 \times 10^{22}"), box(r"6.03 \times 10^{23}")),
    ("pi/4", [*box(r"\frac{\pi}{4}"), "The answer is pi/4."], box(r"\frac{\pi}{2}")),
    ("3*sin(pi*x)", box(r"3\sin(\pi x)"), box(r"3\cos(\pi x)")),
    ("sqrt(3)/2", box(r"\frac{\sqrt{3}}{2}"), box(r"\sqrt{3/2}")),
    ("x**2 + exp(-x)", box("e^{-x} + x^2"), box("e^{x} + x^2")),
    ("2^(n+1)", box(r"2 \cdot 2^n"), box("2^n + 1")),
    ("(0, oo)", box(r"(0, \infty)"), box(r"[0, \infty)")),
    (
        r"3.2\times10^{-19}",
        box(r"32\times10^{-20}", "3.2e-19 C", r"3.2 \times 10^{-19} \text{ J}"),
        box(r"4.8\times10^{-19}", "0", r"-3.2\times10^{-19}", r"3.2\times10^{-18}"),
    ),
    ("0.0000002", box("2e-7"), box("0.0000004", "0")),
    (r"\frac{1}{3^{50}}", box("3^{-50}"), box(r"\frac{1}{3^{51}}", r"\frac{1}{3^{50}+3^{40}}")),
    ("(1, 0.0000002)", box(r"(1, 2\times10^{-7})"), box("(1, 0.0000003)")),
    (r"2\times10^{-20} x", box(r"\frac{x}{5\times10^{19}}"), box(r"3\times10^{-20} x")),
    (r"\frac{1}{3}", box("0.333333"), box("0.33")),
    ("0", box(r"\sin^2 1 + \cos^2 1 - 1"), box("10^{-30}", "0.0000001")),
    ("ACB", box("ACB", r"\text{ACB}", "A, C, B"), box("ABC")),
    ("listen", [*box("Listen"), "The word is **listen**."], [*box("silent"), "It is not listen."]),
    ("mgh", box("gmh"), box("gh")),
    ("Monday", ["It falls on Monday.", "Monday is the day."], ["It is not on Monday."]),
    ("1.6E-19", ["The answer is 1.6 \u00d7 10⁻¹⁹ C.", "It is 1.6 x 10^-19 C."], []),
    ("np.sqrt(2)", box(r"\sqrt2"), box("2")),
    ("xy", box("yx", r"x \cdot y"), box("x")),
    ("no", ["No, it is odd.", "The answer is no.", *box(r"\text{False}")], [*box("on"), "Yes."]),
    (
        "New York",
        ["The answer is New York.", "new york", "The city is New York.", *box(r"\text{New York}")],
        ["The answer is York.", "The answer is New York or Boston.", r"New York? \boxed{Boston}"],
    ),
    ("east", [r"\boxed{west}. No, the answer is east.", r"\boxed{east}. The answer is right."], []),
    ("St. Louis", ["The answer is St. Louis.", "<answer>St. Louis</answer>"], box("Louis")),
    ("E. coli", ["The answer is E. coli."], box("E. faecalis", "E")),
    ("e", box("e", "e^1"), box("2")),
    ("Apollo 11", ["Answer: Apollo 11"], ["Answer: Apollo 12"]),
    ("9 (apples)", box("9"), box("8")),
    ('["the Nile", "Nile river"]', box("Nile", "Nile River"), box("Amazon")),
    ('["12"]', box("12"), box("13")),
    ("2, 3", box("3, 2"), box("2")),
    ("1/2, 0.5", box(r"\frac{1}{2}"), box("2")),
    (r"\pi r^2 h", box(r"h \pi r^2", r"\pi r^2 h \text{ cm}^3"), box(r"\pi r^2", r"\pi r^2 t")),
    ("4ab", box("4ba"), box("4", "4bc")),
    ("3m", box(r"m \cdot 3"), box("3", "3s")),
    ("3", box("3m", "3 h", "3cm", "3°C", r"3\,\Omega", r"3\,\mu\text{m}", "€3"), box("3c", "3ab")),
    ("3+4i", box("4i+3"), box("7")),
    ("12003", box(r"12\,003", "12 003", r"\approx 12003"), box("15")),
    ("15", box("20-5"), box(r"12\,003", "4 5 6")),
    ("1 1/2", box("1.5"), box("1/2")),
    ("1 2 3", box("1, 2, 3"), box("3 2 1", "6")),
    ("21-14", [*box("21\u201314"), "The score was 21-14."], box("28-21", "7")),
    ("4:25", box(r"\frac{4}{25}", "04:25"), box("8:50")),
    ("2023-05-01", box("2023-5-1"), box("2017")),
    (r"$\frac{1}{2}$.", box("0.5"), box("2")),
    ("1500000", ["The answer is 1.5 million.", "<answer>1.5 million</answer>"], ["It is 1.5."]),
    (
        "18",
        [
            "Answer: 18 (rounded to 2 places)",
            "The answer is 18 (i.e. 9 x 2).",
            "The answer is $18. She sells 9 eggs at $2.",
            "**Answer:** She earns **18 dollars** from the 9 eggs.",
            "Each costs **2 dollars**, so she earns 18.",
            "Therefore:\n\\[\n9 \\times 2 = 18\n\\]",
            "She makes $18.\n\nI hope this helps!",
            '```json\n{\n  "answer": "18"\n}\n```',
            "She makes $18, not $20.",
        ],
        [
            "The answer is not 18.",
            "The answer is 18 million.",
            "Perhaps 18.\n\nI cannot tell.",
            "<seed:think>The answer is 18",
        ],
    ),
    ("U.S.", ["Answer: U.S."], ["Answer: U.K."]),
    ("J. K. Rowling", ["Answer: J.K. Rowling. She wrote it."], ["Answer: J.R. Rowling"]),
    ("4 May 1700", ["Answer: May 4th, 1700"], ["Answer: May 5, 1700"]),
    ("true", ["Based on the passage, yes, they are."], ["Based on the passage, no, they differ."]),
    ('["Smith", "Jones"]', ["Answer: Jones and Smith"], ["Answer: Jones and Brown"]),
    ("[1, 2]", box("[1, 2]", "1, 2"), box("(1, 2)")),
]


@pytest.mark.parametrize(("gold", "right", "wrong"), KINDS, ids=[kind[0] for kind in KINDS])
def test_kinds(grader, gold, right, wrong):
    verdicts = {reply: grader.grade(gold, reply) for reply in (*right, *wrong)}
    assert not {r: v for r, v in verdicts.items() if v.correct != (r in right)}
    assert {verdict.status for verdict in verdicts.values()} <= {"ok", "no_answer"}


def test_gpqa_reads_the_same_letters():
    item = Item("0", "q", "q", "C")
    judge = MultipleChoice("gpqa", 1, (item,)).judge
    assert all(judge(item, reply, None)["correct"] for reply in PICKS_C)
    assert not any(judge(item, reply, None)["correct"] for reply in MISSES_C)
    assert last_choice(r"\boxed{E}") is None


def test_an_option_and_its_letter_stand_for_each_other(grader):
    text = "Half of 1?\n\n(A) 2\n(B) 1/2\n(C) none"
    replies = box("B", "0.5", "A", "2", "none", "A. 1/2")
    for answer in ("B", "1/2"):
        verdicts = [grader.judge(Question("0", text, answer), r).correct for r in replies[:5]]
        assert verdicts == [True, True, False, False, False]
    assert not grader.judge(Question("0", text, "B"), replies[5]).correct
    assert not grader.judge(Question("0", text, "1/2"), r"The answer is B: \boxed{3}").correct


@given(st.integers(10, 99), st.integers(10, 99), st.integers(-40, 30), st.integers(0, 1))
def test_magnitude_never_decides(grader, first, second, exponent, shift):
    second = first if second % 2 else second
    equal = Fraction(first, 10) == Fraction(second) / 10**shift
    reply = rf"\boxed{{{second} \times 10^{{{exponent - shift}}}}}"
    assert grader.grade(f"{first / 10}e{exponent}", reply).correct == equal

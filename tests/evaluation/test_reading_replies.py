"""Signs, units, hedges and the like: the inputs in cases/, and others of the same kinds."""

# ruff: noqa: E501, RUF001

from pathlib import Path

import pytest

from motab_train.evaluation.grade_file import grade_file
from motab_train.evaluation.grading import Grader
from motab_train.questions import Question

pytestmark = pytest.mark.slow
CASES = sorted(Path(__file__).with_name("cases").glob("*.jsonl"))
GASES = "Which gas is noble?\n\n(A) nitrogen\n(B) argon\n(C) oxygen"
SHELLS = "Joan found 70 seashells in 2 days. She gave Sam 43 of them. How many has she left?"


@pytest.fixture(scope="module")
def grader():
    with Grader(seconds=60) as grader:
        yield grader


@pytest.mark.parametrize("path", CASES, ids=lambda path: path.stem)
def test_cases(grader, path):
    assert grade_file(path, grader) == {"pass@1": float(path.name.startswith("right"))}


# A line is a gold answer, its right replies and its wrong ones. Two bars part these three, and one
# bar the replies. <<x>> is a box, and a gold that starts with ? has a question.
TABLE = r"""
R+r || <<r+R>> | So it is $r + R$. || <<2R>> | <<r+r>>
R || <<R>> | <<x = R>> || <<r>> | The answer is r.
G || <<G>> || <<g>>
R_1 || <<R_{1}>> | <<R1>> | <<R₁>> || <<r_1>> | <<R_2>>
R_1 R_2 || <<R_2 R_1>> || <<r_1 R_2>>
\frac{E}{e} || <<E/e>> || <<1>> | <<\frac{e}{E}>>
E - e || <<-e + E>> || <<0>>
\Omega - \omega || <<-\omega + \Omega>> || <<0>>
2\pi R || <<2R\pi>> || <<2\pi r>>
mR || <<Rm>> | <<m R>> || <<MR>> | <<mr>>
MgR || <<gMR>> || <<mgR>>
CO || The answer is CO. || The answer is Co. | <<OC>>
T^2 + t || <<t + T^2>> || <<t^2 + T>>
\frac{1}{2} m v^2 || <<\frac{mv^2}{2}>> || <<\frac12>> | <<\frac12 M v^2>>
\frac{1}{2} m g h || <<\frac{mgh}{2}>> || <<\frac12>>
H2SO4 || <<\mathrm{H_2SO_4}>> | <<\text{H}_2\text{SO}_4>> | It is H₂SO₄. | <<\ce{H2SO4}>> || <<H4SO2>> | <<H2SO3>>
N_2O || <<N2O>> || <<NO_2>> | <<NO2>>
CH3COOH || The acid is CH3COOH. || <<HCOOCH3>>
Ca(OH)2 || <<Ca(OH)_2>> || <<Ca2OH>> | <<2CaOH>>
Fe^{3+} || <<Fe³⁺>> | <<Fe^{3+}>> || <<Fe^{2+}>>
O2 || <<O_2>> || <<2O>> | <<O3>> | The answer is 2.
2, 2, 3 || <<3, 2, 2>> | <<2>>, <<2>> and <<3>> | The factors are 2, 2 and 3. || <<2, 2, 2, 3>> | <<\{2, 3\}>> | <<(2, 3)>>
2, 3 || <<\{3, 2\}>> | So x = 2 or x = 3. | The roots are 2 and 3. | <<x=3 \text{ or } x=2>> || <<2, 2, 3>> | <<2, 3, 4>>
1, 1 || <<1, 1>> || <<1>>
-1, \frac12, \frac12 || <<0.5, -1, 1/2>> || <<-1, -1, \frac12>>
1 \pm \sqrt{2} || <<1+\sqrt2, 1-\sqrt2>> || <<1+\sqrt2>>
\vec{a}\times\vec{b} || <<\vec a \times \vec b>> | <<-\vec{b}\times\vec{a}>> || <<\vec{a}\cdot\vec{b}>>
q\mathbf{v}\times\mathbf{B} || <<q(\vec{v}\times\vec{B})>> || <<q\mathbf{B}\times\mathbf{v}>>
\vec{a}\times(\vec{b}+\vec{c}) || <<\vec{a} \times (\vec{b} + \vec{c})>> || <<(\vec{b}+\vec{c})\times\vec{a}>>
a \times b || <<b \times a>> | <<ab>> || <<a + b>>
5 \text{ km} || <<5>> | <<5 km>> | <<5\,\mathrm{km}>> | It is 5 kilometres. | <<5km>> | <<5>> km | It is 5 km away. || It is 5 miles. | <<5>> m | The answer is 5 cm. | <<5m>> | <<5 \text{ km/h}>> | <<5\text{ km}^2>>
3 hours || It takes 3 hrs. | <<3 h>> | It takes 3. | It takes three hours. || It takes 3 days. | The answer is 3 seconds.
15\mbox{ cm}^2 || It is 15 square centimeters. | It is 15 cm². | <<15>> | <<15 \text{ square units}>> || <<15 \text{ cm}^3>> | It is 15 cm. | It is 15 m^2.
60 mph || She drives 60 miles per hour. | <<60 \text{ mi/h}>> || <<60 \text{ km/h}>> | She drives 60 miles.
9.8 m/s^2 || <<9.8\ \mathrm{m\,s^{-2}}>> | It is 9.8 m/s². | <<9.8>> || <<9.8 \text{ m/s}>>
\$18 || She makes 18 dollars a day. | She makes $18 every day. | <<18>> || She makes 18 cents. | She makes €18. | <<18 \text{ euros}>>
2\sqrt{3} \text{ cm} || <<\sqrt{12}>> | <<2\sqrt3 cm>> || <<2\sqrt3 \text{ m}>>
25^\circ C || It is 25 °C. | It is 25 degrees. | It is 25 degrees Celsius. || It is 25°F. | <<25 \text{ K}>>
30^\circ || <<30>> | It is 30 degrees. | <<30°>> || It is 30 rad. | <<30\%>>
20\% \text{ increase} || <<20\%>> | It rose by 20%. | It is a 20 percent increase. || It is a decrease of 20%. | The price fell by 20%. | The answer is 20% lower.
5 km north || <<5 \text{ km}>> | It is 5 km to the north. || It is 5 km south. | <<5 \text{ km northeast}>>
90^\circ \text{ clockwise} || <<90^\circ>> || <<90^\circ \text{ counterclockwise}>>
7:30 \text{ p.m.} || <<7:30 PM>> | She arrives at 7:30 pm. | <<7:30>> | The answer is 7:30 p.m. || She arrives at 7:30 AM. | It is 7:30 in the morning. | <<8:30 \text{ p.m.}>>
4 pm || It ends at 4 p.m. | <<4pm>> || It ends at 4 a.m. | <<4am>>
44 BC || It was in 44 BC. | <<44>> || It was in 44 AD.
52_8 || <<52>> | <<52_{8}>> | It is 52 in base 8. | <<52₈>> || <<52_9>> | It is 52 in base 10. | <<53_8>>
9 apples || He has 9 left. | He has 9 in total. | <<9>> || <<9 \text{ oranges}>>
12 || The answer is 12, or 12.0. | It is 5 + 7, or 12 apples. | So 2x = 24, or x = 12. | It takes 12 hours, or 720 minutes. | <<10>>, or rather <<12>> | The answer is 12, not 15. | The answer is 10. Wait, maybe the answer is 12. || It is either 10 or 12. | It is 12 or 15. | It is between 10 and 12. | About 10 to 12 apples. | It is 10-12. | The answer is 12, or perhaps 15. | The answer is 12. Or maybe 15. | The answer is 12, but it could also be 15. | It could be 10. It could also be 12. | <<12>> or maybe <<15>> | <<15>> or possibly <<12>> | <<12>> or 15 | <<12 \text{ or } 15>> | The answer is 12 apples or 15 apples. | The answer is $12$ or maybe $15$. | It may be 10, 11, 12. | I am not sure whether it is 12. | Is it 12? | So x = 10 or x = 12. | The answer is 12 (or 15). | The answer is 12 if x is even, or 15 otherwise. | The answer is **12** or **15**. | <answer>12 or 15</answer> | The answer is twelve or thirteen.
\frac23 || <<\frac23>>, or 0.67 | The answer is 2/3 or 4/6. || The answer is 2/3 or 0.75.
Paris || The answer is Paris, of course. || The answer is Paris, or maybe Lyon. | The answer is Paris. Or perhaps Lyon. | It is **Paris** or Lyon.
yes || Yes, it is. || Yes, or maybe no.
12 || 3 * 4 = 12 | She has 12 apples | First 3 * 4. So she has 12 apples || So we get (3 + 12 | So we get 12 + | The total is 12 and then she | She has 12 apples. Then Tom gives | So x = \frac{1}{12 | She has 12, | 3 * 4 | So $x = \sqrt{12
12.5 || It is 12.5%. | <<12.5 \text{ percent}>> | <<\frac{25}{2}\%>> || <<1.25\%>> | <<125\%>>
12.5\% || <<0.125>> | <<\frac18>> | The answer is 12.5. || <<0.125\%>> | <<1250>>
0.35 || <<35\%>> || <<35>> | <<3.5\%>>
3.14 || <<\pi>> | <<3.14159>> | <<22/7>> | <<3.135>> || <<3.1>> | <<3.145>> | <<3>> | <<-3.141>>
-0.0123 || <<-0.01234>> | <<-1.23\times10^{-2}>> || <<0.01234>> | <<-0.012>> | <<-0.01236>>
2.50 || <<2.498>> | <<5/2>> || <<2.51>>
0.33 || <<0.330>> || <<1/3>> | <<0.334>>
100.0 || <<100>> || <<100.04>>
1.60\times10^{-19} || <<1.602e-19>> || <<1.61e-19>> | <<1.602e-18>>
33.3\% || <<33.33\%>> | <<\frac13>> || <<33\%>>
4.12 \text{ m} || It is 4.123 m. | <<\sqrt{17}>> || It is 4.123 cm.
(1.41, 1.73) || <<(\sqrt2, \sqrt3)>> || <<(\sqrt3, \sqrt2)>>
\frac53 || <<\frac53 \approx 1.67>> | <<x = 10/6>> || <<1.667>>
[3,+\infty) || <<3 \le x>> | So x ≥ 3. | The answer is x >= 3. | <<x \in [3, \infty)>> | <<x \geqslant 3>> || <<x > 3>> | <<x \le 3>> | <<3>> | <<2x \ge 6>>
(1, 5] || <<5 \ge t > 1>> | <<x > 1 \text{ and } x \le 5>> | So 1 < x ≤ 5. || <<1 < x < 5>> | <<x > 1 \text{ or } x \le 5>>
(-\infty, 1) \cup (5, \infty) || <<x < 1 \text{ or } x > 5>> | So x < 1 or x > 5. || <<1 < x < 5>> | <<x < 1>>
(-\infty, 2) \cup (2, \infty) || <<x \ne 2>> || <<x = 2>>
(-2, 2) || <<-2 < x < 2>> || <<x^2 < 4>>
x > \frac12 || <<(\frac12, \infty)>> | <<0.5 < x>> || <<y > \frac12>> | <<[\frac12, \infty)>>
3 || So x = 3. || So x > 3. | So it is 2x + 3. | It is \frac{2}{3} cups. | It is √3 metres.
Canberra || **Canberra** is the capital. It has 400,000 people. | The capital is Canberra. It was chosen in 1908. | <<\text{Answer: Canberra}>> | Antwort: Canberra | <<\underline{\text{Canberra}}>> || **Canberra** is not it. Sydney is. | Many say **Canberra**. It is actually Sydney.
Four || four | It has four. | 4 | The answer is Four. || Five
C++ || C++ | The answer is C++. || C
R&B || The answer is R&B. | <<\text{R\&B}>> || R
50/50 || 50/50 || 50
It is left to the reader. || It is left to the reader. || It is left.
?B || Respuesta: B | Resposta: (B) | Risposta: B | Die Antwort ist B. | La réponse est B. | La respuesta correcta es B. | 答え: B | 答えはBです。 | 정답: B | 정답은 B입니다. | الإجابة: B | उत्तर: B | Jibu: B | Jawaban: B | Đáp án: B | คำตอบ: B | Cevap: B | **Ответ:** B || Antwort: A | Antwort: B oder C | Ответ: C
18 || Antwort: 18\nDas sind 2 mehr. | La réponse est 18 euros pour 9 œufs. | 答えは18です。 | Ответ: 18 яблок из 20. || Antwort: 20\nNicht 18.
3.5 || Es sind 3,5 Liter. | <<3{,}5>> || Es sind 5,3 Liter.
?B || The answer is b, argon. | Answer: b | The answer is b since it is inert. | the answer is (b) argon | <<\color{red}{B}>> | <<\boldsymbol{B}>> | The answer is B. Put it in <<>>. || The answer is b + 1. | The answer is B or maybe C. | The answer is B. Or perhaps C. | The answer is a because it is. | So (B) is one, and the | Is it (B)?
?A || The answer is a because it is. || The answer is a noble gas.
-40 || It is $-40. | It is −$40. | It is -£40. | It is minus 40 degrees. | It is negative forty. | <<-\$40>> | <<\text{negative } 40>> | It is 40 degrees below zero. | **-$40** | It is negative $40$. || It is $40. | - 40 apples | So 80 - 40 = 40.
40 || So 80 minus 40 is 40. | - 40 apples || It is $-40. | It is 40 below zero. | The answer is negative forty. | The answer is -$40.
23/4 || It is 5¾ cups. | It is 5 ¾ cups. | It is 5\frac{3}{4} cups. | It is 5 and 3/4 cups. | It is $5\frac34$ cups. | It is 5.75. || It is 3/4 cups. | It is -5 3/4.
-5/2 || It is -2 1/2 degrees. || It is 2 1/2.
1234567 || It is 1 234 567. | It is 12,34,567. | It is 1'234'567 francs. | It is 1\,234\,567. | <<1{,}234{,}567>> | It is $1,234,567. || It is 567.
0 || It is 0. | It is zero. || He earns 64 000 euros.
x^2+1 || <<\mathbf{x^2+1}>> | <<\textcolor{blue}{x^2+1}>> | <<{\color{red} x^2+1}>> | <<\bm{x}^2+1>> || <<\mathbf{x^2}>>
380 || <<\text{Total: } 380>> | <<\text{Total cost} = \$380>> | <<\textbf{Final Answer: } 380>> | <<\text{The answer is 380}>> | $\text{Answer: } 380$ | \[ \text{Answer} = 380 \] | <<\Large 380>> | <<\color{red}{\mathbf{380}}>> | <<\underline{\textbf{380}}>> | <<\displaystyle 380>> || <<\text{not } 380>> | <<\text{less than } 380>> | <<380 \text{ or more}>> | <<\overline{380}i>>
8 || Put it in <<>>. The answer is 8. | Answer: 8\n\n<< >> || 2 * 4 = 8, so <<>>
?27 || So, Joan has 27 seashells left. | 70 - 43 = 27\nThe answer is 27. | Joan has 27 seashells left after giving 43 to Sam. | She has 70 - 43 = 27 seashells. | Joan kept 27 of her 70 seashells. | She has 27 left (70 - 43). | The answer is 70 - 43 = 27 seashells. | Answer: 70 shells - 43 shells = 27 shells | She has twenty-seven left. | Answer: Joan has 27 seashells. | Out of 70, she has 27. | 27 | 27. | She has 27 left!\n\nLet me know if you need more. | 1. Start with 70.\n2. Take away 43.\n3. That leaves 27. | She has 70 - 43 = <<70-43=27>>27 left. | She gave 43 to Sam and kept 27. | So she has 27. The answer is correct. | The answer is 27 seashells, since 70 - 43 = 27. || Joan has 113 seashells. | She has 27 + 43 = 70. | 70 - 43 | The answer is 27.5. | She has 127.
?43 || She has 43. || Joan has 27 seashells left after giving 43 to Sam. | Joan has 27 left from the 43.
"""


def rows():
    for line in TABLE.strip().split("\n"):
        line = line.replace("<<70-43=27>>", "\0").replace("<<", r"\boxed{").replace(">>", "}")
        line = line.replace("\0", "<<70-43=27>>").replace(r"\ne ", r"\ ne ").replace(r"\n", "\n")
        gold, right, wrong = line.replace(r"\ ne ", r"\ne ").split(" || ")
        yield pytest.param(gold, right.split(" | "), wrong.split(" | "), id=gold)


@pytest.mark.parametrize(("gold", "right", "wrong"), list(rows()))
def test_kinds(grader, gold, right, wrong):
    asked = (GASES if gold[-1].isalpha() else SHELLS) if gold[0] == "?" else ""
    question = Question("0", asked, gold.removeprefix("?"))
    verdicts = {reply: grader.judge(question, reply) for reply in (*right, *wrong)}
    assert not {r: v for r, v in verdicts.items() if v.correct != (r in right)}


@pytest.mark.parametrize(
    ("gold", "marked", "bare"),
    [("B", "The answer is B. Now", "So it must be (B)."), ("argon", "Answer: argon\nIt", "argon")],
)
def test_letters_and_words_need_a_mark_when_cut_off(grader, gold, marked, bare):
    question = Question("0", GASES, gold)
    assert grader.judge(question, marked, False).correct
    assert grader.judge(question, bare).correct
    assert not grader.judge(question, bare, False).correct

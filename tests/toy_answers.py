"""The right response to a question of the toy task."""

import re

from motab_train.toy.task import Problem


def solve(question):
    start = int(re.search(r"start with (\d)", question)[1])
    operations = tuple(re.findall(r"[-+*]\d", question))
    return "".join(Problem(start, operations).steps)

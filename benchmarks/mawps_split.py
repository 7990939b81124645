"""Makes our training, validation and test files of MAWPS from its public copy.

SOURCE is math/examples/math_eval/data/mawps/test.jsonl in LeapLabTHU/limit-of-RLVR, at commit
fd2cf37. The split has its problems with whole-number answers, one for each wording, dealt at
random. An id is a problem's kind and its line in SOURCE, from 0.

usage: python -m benchmarks.mawps_split SOURCE FOLDER
"""

import hashlib
import json
import sys
from pathlib import Path

from motab_train.config.settings import DataSettings
from motab_train.data import load_questions

SPLITS = Path(__file__).parents[1] / "studies" / "mawps.split.json"


def main(source: str, folder: Path) -> None:
    problems = load_questions(DataSettings(path=source))
    folder.mkdir(parents=True, exist_ok=True)
    for name, split in json.loads(SPLITS.read_bytes()).items():
        rows = []
        for id in split["ids"].split():
            problem = problems[int(id.partition("-")[2])]
            answer = str(round(float(problem.answer)))
            rows.append({"id": id, "question": problem.question.strip(), "answer": answer})
        content = json.dumps([[row["question"], row["answer"]] for row in rows])
        if hashlib.sha256(content.encode()).hexdigest() != split["sha256"]:
            sys.exit(f"{source} does not give the {name} questions of our studies.")
        (folder / f"{name}.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]))

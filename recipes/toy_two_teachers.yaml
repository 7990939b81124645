# One toy teacher knows arithmetic and the other the maze. The student learns both.
extends: toy
rounds: 1
grader: motab_train.toy._two_tasks:is_right

teachers:
  maze:
    model: toy:maze_teacher  # it has a tokenizer of its own
    where: {task: maze}
    temperature: 0

data:
  path: toy:two_tasks
  limit: null

motab:
  stitch: false  # the student has never seen the maze, so its first attempts there are noise

train:
  epochs: 10
  learning_rate: 1e-2

eval:
  benchmarks: [toy:test, toy:maze_test]

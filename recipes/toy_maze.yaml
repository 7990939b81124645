# Tiny models find their way through a maze, where a wrong turn shows only some steps later.
extends: toy
max_length: 128
grader: motab_train.toy.maze:arrives

student:
  model: toy:maze_student
teacher:
  model: toy:maze_teacher

data:
  path: toy:maze_train
  limit: null

motab:
  gamma0: 0.5

train:
  global_batch_size: 4

eval:
  benchmarks: [toy:maze_test]

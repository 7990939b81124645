# Tiny models try keys in a door. We designed this task so that revising is the skill.
extends: toy
rounds: 6
max_length: 64

student:
  model: toy:doors_student
  temperature: 1
teacher:
  model: toy:doors_teacher

data:
  path: toy:doors_train
  limit: null

synthesis:
  questions_per_round: 64
  samples_per_question: 2

motab:
  gamma0: 0.5
  stitch: both

train:
  epochs: 1
  global_batch_size: 4
  learning_rate: 1e-3
  min_learning_rate: 1e-5

eval:
  benchmarks: [toy:doors_test]
  temperature: 1  # a greedy student would try one key again and again

# The toy student teaches itself the questions that it got wrong, shown the grader's feedback.
extends: toy
rounds: 4
grader: motab_train.toy.task:with_feedback

teacher:
  model: self
  prompt: "{question}\nHint: {feedback}"

data:
  limit: 500

synthesis:
  pass_rate: [0, 0]

motab:
  stitch: false

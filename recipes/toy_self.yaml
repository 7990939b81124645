# The toy student teaches itself: as the teacher, it is shown a hint.
extends: toy
rounds: 4

data:
  limit: 500

teacher:
  model: self
  prompt: "{question}\nHint: {solution}"

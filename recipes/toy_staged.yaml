# The toy task in two stages: a cold start on the teacher's answers, then on-policy rounds.
extends: toy
stages:
  - {rounds: 1, method: sft, data.limit: 50}
  - {rounds: 2, method: opd, train.epochs: 1, train.learning_rate: 1e-3}

data:
  limit: 500

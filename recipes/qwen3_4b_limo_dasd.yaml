# The paper's DASD baseline: a stage each at low temperature, at high temperature, and mixed.
extends: qwen3_4b_limo
method: dasd
stages: [{rounds: 1}, {rounds: 1}, {rounds: 1}]
motab:
  target_backtrack_rate: null
train:
  epochs: 2

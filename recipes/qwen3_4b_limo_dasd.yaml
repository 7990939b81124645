# The paper's DASD baseline: a round each at low temperature, at high temperature, and mixed.
extends: qwen3_4b_limo
method: dasd
rounds: 3
motab:
  target_backtrack_rate: null
train:
  epochs: 2

# MOTAB as in the paper: qwen3_4b_limo with one round of 6 epochs.
extends: qwen3_4b_limo
rounds: 1
motab:
  gamma0: 0.3
  alpha: 1.0
  target_backtrack_rate: null
  self_revisions: 0
  drop_wrong: false
  min_backtrack_rate: 0.02  # under the paper's boundary the teacher may never intervene
train:
  epochs: 6

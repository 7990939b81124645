# The methods on the toy maze, with the same questions and the same number of trained tokens.
recipe: toy_maze
set:
  rounds: 1
  data.limit: 256
  train.tokens_per_round: 14000  # about two epochs of the teacher's walks
  wandb.mode: disabled
arms:
  sft: {method: sft}
  motab: {}
  unstitched: {motab.stitch: false}
  motab_soft: {loss.kind: forward_kl}
  unstitched_soft: {motab.stitch: false, loss.kind: forward_kl}
  sft_soft: {method: sft, loss.kind: forward_kl}
  skd: {method: skd}
seeds: [0, 1, 2, 3, 4]
tune:
  grid: {train.learning_rate: [1e-3, 3e-3, 1e-2, 3e-2]}
  benchmark: toy:maze_validation

# The forms of a sample, on a toy that we designed so that revising is the skill.
recipe: toy_doors
set: {motab.stitch: true, wandb.mode: disabled}
arms:
  sft: {method: sft}
  stitched: {}
  unstitched: {motab.stitch: false}
  both: {motab.stitch: both}
  sft_searcher: {method: sft, teacher.model: toy:doors_searcher}  # it errs and recovers
seeds: [0, 1, 2, 3, 4]
tune:
  grid: {train.learning_rate: [3e-4, 1e-3, 3e-3]}
  benchmark: toy:doors_validation

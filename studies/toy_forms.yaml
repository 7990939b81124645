# The forms of a sample on the toy chains, where the right step can simply be learnt.
recipe: toy
set: {rounds: 1, data.limit: 200, wandb.mode: disabled}
arms:
  stitched: {}
  both: {motab.stitch: both}
  unstitched: {motab.stitch: false}
  sft: {method: sft}
seeds: [0, 1, 2, 3, 4]

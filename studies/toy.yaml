# A first study, of a few minutes on a CPU: does stitching help the toy student?
recipe: toy
set: {data.limit: 200, eval.limit: 100, wandb.mode: disabled}
arms:
  stitched: {}
  unstitched: {motab.stitch: false}
seeds: [0, 1, 2]

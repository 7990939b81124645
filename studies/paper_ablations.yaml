# The paper's ablations: MOTAB without each of its three parts.
recipe: qwen3_4b_limo_offline
arms:
  motab: {}
  fixed_boundary: {motab.alpha: 0}
  no_backtrack: {motab.backtrack: false}
  no_stitch: {motab.stitch: false}
seeds: [0, 1, 2, 3, 4]

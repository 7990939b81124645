# Self-distillation on the toy task, with a frozen, an averaged and a renewed teacher.
recipe: toy_self
set: {wandb.mode: disabled}
arms:
  frozen: {}
  averaged: {teacher.ema: 0.5}
  renewed: {teacher.refresh: true}
seeds: [0, 1, 2, 3, 4]

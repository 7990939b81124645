# Does it pay to spend the toy teacher only on the questions that the student has not mastered?
recipe: toy
set:
  rounds: 3
  data.limit: 48
  synthesis.samples_per_question: 4
  motab.stitch: false
  wandb.mode: disabled
arms:
  every_question: {}
  unmastered: {synthesis.pass_rate: [0, 0.5]}
seeds: [0, 1, 2, 3, 4]

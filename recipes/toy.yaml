# Chains of arithmetic, with tiny models that are trained on first use. Runs on CPU, downloads nothing.
rounds: 2
max_length: 192

student:
  model: toy:student
teacher:
  model: toy:teacher

data:
  path: toy:train
  limit: 2000

synthesis:
  samples_per_question: 1
  max_step_tokens: 16
  first_window: 16

motab:
  gamma0: 0.4
  self_revisions: 4

train:
  epochs: 2
  global_batch_size: 8
  micro_batch_size: 8
  learning_rate: 3e-3
  min_learning_rate: 1e-4
  gradient_checkpointing: false
  save_steps: 100

eval:
  benchmarks: [toy:test]
  temperature: 0

wandb:
  mode: offline

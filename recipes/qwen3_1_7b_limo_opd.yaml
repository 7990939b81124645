# The paper's top-k on-policy distillation baseline: Qwen3-8B teaches Qwen3-1.7B by reverse KL.
extends: qwen3_1_7b_limo
method: opd
rounds: 10  # each is one pass over the questions, which the paper calls an epoch

motab:
  target_backtrack_rate: null

loss:
  kind: renormalised_reverse_kl

opd:
  rollout_questions: 32

train:
  epochs: 1
  # The paper's batch is 16 samples. This key counts packs, and 8 packs hold 16 samples of half
  # max_length.
  global_batch_size: 8
  learning_rate: 2.0e-6

method: motab
method_options: {}
rounds: 2
accept_changes: false
seed: 0
output_dir: run
max_length: 48
dtype: auto
grader: null
trust_remote_code: false
student:
  model: student
  temperature: 0.0
  top_p: 0.95
  format: auto
  kv_cache_gib: null
  engine_args: {}
teacher:
  model: teacher
  temperature: 0.0
  top_p: 0.95
  format: auto
  kv_cache_gib: null
  engine_args: {}
  tensor_parallel_size: null
  prompt: null
  refresh: false
  ema: null
  gpus: null
  url: null
  served_name: null
  api_key_env: null
  max_concurrency: 32
  retry_seconds: 600.0
teachers: {}
data:
  path: questions.jsonl
  split: null
  subset: null
  question_column: null
  answer_column: null
  options_column: null
  answer_form: auto
  ignore_columns: []
  encoding: null
  where: {}
  distinct: false
  limit: 6
  sample: null
  prompt: '{question}'
  system: null
synthesis:
  samples_per_question: 1
  questions_per_round: null
  step_delimiter: ".\n\n"
  max_step_tokens: 4
  first_window: 4
  window_growth: 0.25
  max_in_flight: 4
  sleep_between_turns: null
  prefill_chunk: 2048
motab:
  gamma0: 0.45
  alpha: 0.5
  top_k: 20
  revision_text: "However,\n\n"
  backtrack: true
  stitch: true
  train_on: safe
  target_backtrack_rate: 0.5
  min_backtrack_rate: 0.0
  calibration_samples: 256
  self_revisions: 0
  breach_on_wrong: false
  drop_wrong: false
imitkd:
  teacher_probability: 0.5
skd:
  beta: 0.8
opd:
  top_k: 32
  rollout_questions: 32
  max_rollout_tokens: null
dasd:
  low_temperature: 0.6
  high_temperature: 1.0
  candidates: 4
  gap: 0.2
loss:
  kind: forward_kl
  top_k: 4
  beta: 0.5
  cross_entropy_weight: 0.0
train:
  epochs: 2
  tokens_per_round: null
  replay: 0
  global_batch_size: 1
  micro_batch_size: 1
  sequence_parallel: 1
  learning_rate: 0.001
  min_learning_rate: 1.0e-06
  warmup_ratio: 0.05
  weight_decay: 0.1
  adam_beta1: 0.9
  adam_beta2: 0.95
  adam_epsilon: 1.0e-08
  max_grad_norm: 1.0
  gradient_checkpointing: true
  attention: auto
  liger: null
  offload: auto
  lora: null
  save_steps: 20
  keep_checkpoints: 1
  mix:
    path: null
    share: 0.25
eval:
  benchmarks:
  - test.jsonl
  validation: null
  skip_unavailable: false
  samples: null
  limit: null
  max_tokens: null
  temperature: null
  top_p: null
  grading_seconds: 5.0
wandb:
  mode: disabled
  project: motab-train
  entity: null
  name: null
  group: null
  tags: []

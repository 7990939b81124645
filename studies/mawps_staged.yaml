# SmolLM2-135M has a cold start on SmolLM2-360M's answers, and then each arm's own stage.
# Give your files of questions:
#   motab-train compare mawps_staged data.path=train.jsonl 'eval.benchmarks=[test.jsonl]'
#
# It is sized to detect 5 points four times in five. That assumes 300 questions, students that
# disagree on 13% of them, as in a trial on validation questions, and 2 points between seeds.
recipe: smol
set:
  student: {kv_cache_gib: 0.5}
  teacher: {kv_cache_gib: 1.2}
  data: {path: train.jsonl, sample: null}
  synthesis: {questions_per_round: null, step_delimiter: "\n", first_window: 24}
  motab: {gamma0: 0.4, alpha: 0, stitch: false, self_revisions: 0, breach_on_wrong: false}
  opd: {rollout_questions: 16}
  train: {epochs: 2, replay: 0, global_batch_size: 4, micro_batch_size: 4, learning_rate: 5e-5}
  eval: {benchmarks: [test.jsonl], max_tokens: 128}
  wandb.mode: disabled
arms:
  sft:
    stages:
      - &cold_start {rounds: 1, method: sft, data.limit: 200}
      - {rounds: 1, method: sft, data.sample: 256}
  opd:
    stages:
      - *cold_start
      # One epoch of all its samples is about two of those that the others' filter leaves.
      - {rounds: 1, method: opd, data.sample: 256, motab.drop_wrong: false, train.epochs: 1}
  motab:
    stages:
      - *cold_start
      - {rounds: 1, method: motab, data.sample: 256}
seeds: [0, 1, 2, 3, 4]

# SmolLM2-360M teaches SmolLM2-135M public word problems. Give your files of questions:
#   motab-train compare mawps data.path=train.jsonl 'eval.benchmarks=[test.jsonl]'
recipe: smol
set:
  rounds: 1
  max_length: 192
  student: {temperature: 0, kv_cache_gib: 0.5}
  teacher: {kv_cache_gib: 1.5}
  data: {path: train.jsonl, sample: null, limit: 200}  # more are better; null takes all
  synthesis: {questions_per_round: null, step_delimiter: "\n", first_window: 24}
  motab: {gamma0: 0.5, alpha: 0, drop_wrong: true}
  train:
    epochs: 3
    replay: 0
    global_batch_size: 5
    micro_batch_size: 5
    learning_rate: 1.2e-4  # on validation questions, sft is level from a quarter of this up to it
  eval: {benchmarks: [test.jsonl], max_tokens: 128}
  wandb.mode: disabled
arms:
  sft: {method: sft}
  stitched:
    max_length: 256  # its samples hold the mistake too
    train: {global_batch_size: 4, micro_batch_size: 4}  # about as many tokens a step
    synthesis.step_delimiter: ".\n"  # or a third of its breaches would be blank lines
    motab: {stitch: true, self_revisions: 0, breach_on_wrong: false}
  online:
    rounds: 2
    motab: {stitch: false, self_revisions: 0, breach_on_wrong: true}
    train: {epochs: 1, replay: 1}  # three passes over a round's worth of samples, as in the others
seeds: [0, 1, 2, 3, 4]

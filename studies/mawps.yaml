# SmolLM2-360M teaches SmolLM2-135M public word problems. Give your files of questions:
#   motab-train compare mawps data.path=train.jsonl 'eval.benchmarks=[test.jsonl]'
recipe: smol
set:
  rounds: 1
  max_length: 192
  dtype: bfloat16  # on a CPU without its instructions, float32 is faster
  student: {temperature: 0, kv_cache_gib: 0.5}
  teacher:
    kv_cache_gib: 1.5
    prompt: |-
      Question: A bus has 15 riders. 6 get off and then 4 get on. How many are on it now?
      After 6 get off there are 15 - 6 = 9 riders.
      After 4 get on there are 9 + 4 = 13 riders.
      The answer is 13.

      Question: A baker shares 36 rolls equally among 4 shops. How many does each shop get?
      Each shop gets 36 / 4 = 9 rolls.
      The answer is 9.

      Question: Mia had 18 stamps. After her uncle gave her some, she has 45. How many did he give her?
      He gave her 45 - 18 = 27 stamps.
      The answer is 27.

      Question: A ticket costs $4. Ed pays for 3 tickets with a $20 bill. What is his change?
      The tickets cost 3 * 4 = 12 dollars.
      His change is 20 - 12 = 8 dollars.
      The answer is 8.

      Question: A farm has 23 sheep and 14 goats. How many animals is that?
      There are 23 + 14 = 37 animals.
      The answer is 37.

      Question: {question}
  data: {path: train.jsonl, sample: null}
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

# SmolLM2-360M teaches SmolLM2-135M arithmetic word problems. Real chat models, on two CPU cores.
rounds: 3
max_length: 160

student:
  model: HuggingFaceTB/SmolLM2-135M-Instruct
  top_p: 1
teacher:
  model: HuggingFaceTB/SmolLM2-360M-Instruct
  temperature: 0
  # With the examples, the teacher's answers are half as long, and more of them are right.
  prompt: |-
    Question: Jo has 15 nuts, eats 6 and then picks 4. How many are there now?
    Jo eats 6: 15 - 6 = 9
    Jo picks 4: 9 + 4 = 13
    The answer is 13.

    Question: Al has 2 packs of 7 figs and finds 3 more. How many in all?
    2 packs of 7: 2 * 7 = 14
    Al finds 3: 14 + 3 = 17
    The answer is 17.

    Question: Ed has $20 and buys 3 hats for $4 each. How much money is left?
    3 hats for $4: 3 * 4 = 12
    Ed pays 12: 20 - 12 = 8
    The answer is 8.

    Question: Bo has 24 pins, drops 5 and then lends 8. How many are left?
    Bo drops 5: 24 - 5 = 19
    Bo lends 8: 19 - 8 = 11
    The answer is 11.

    Question: {question}

data:
  system: Solve it.
  path: toy:words_train
  sample: 1000

synthesis:
  samples_per_question: 1
  questions_per_round: 32
  first_window: 32

motab:
  gamma0: 0.5
  alpha: 0  # this teacher's entropy is so high that at 1 nothing breaches
  stitch: false
  self_revisions: 2
  breach_on_wrong: true
  drop_wrong: true

train:
  epochs: 1
  global_batch_size: 2
  micro_batch_size: 2
  learning_rate: 2.5e-5  # half and twice this do worse; at 3e-4 the student loses accuracy
  min_learning_rate: 2.5e-6
  gradient_checkpointing: false

eval:
  benchmarks: [toy:words_test]
  temperature: 0

wandb:
  mode: offline

# SmolLM2-360M teaches SmolLM2-135M arithmetic word problems. Real chat models, on two CPU cores.
rounds: 3
max_length: 192

student:
  model: HuggingFaceTB/SmolLM2-135M-Instruct
  top_p: 1
teacher:
  model: HuggingFaceTB/SmolLM2-360M-Instruct
  temperature: 0
  # The examples keep the teacher's answers short. They are not worded like any set of questions.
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
  replay: 1
  global_batch_size: 2
  micro_batch_size: 2
  learning_rate: 2.5e-5  # at 3e-4 the student loses accuracy
  min_learning_rate: 2.5e-6
  gradient_checkpointing: false

eval:
  benchmarks: [toy:words_test]
  temperature: 0

wandb:
  mode: offline

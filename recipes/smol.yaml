# SmolLM2-360M teaches SmolLM2-135M arithmetic word problems. Real chat models, on two CPU cores.
rounds: 2
max_length: 160

student:
  model: HuggingFaceTB/SmolLM2-135M-Instruct
  top_p: 1  # on CPU, sorting the vocabulary costs about as much as the model
teacher:
  model: HuggingFaceTB/SmolLM2-360M-Instruct
  temperature: 0
  # The examples make the teacher's answers half as long, and so the whole run twice as fast.
  prompt: |-
    Question: Jo has 15 nuts, gets 4 more and eats 6. How many are left?
    Jo gets 4, so she has 15 + 4 = 19.
    She eats 6, so she has 19 - 6 = 13.
    The answer is 13.

    Question: Al has 2 packs of 7 figs and finds 3 more. How many in all?
    Al has 2 packs of 7, so he has 2 * 7 = 14.
    He finds 3, so he has 14 + 3 = 17.
    The answer is 17.

    Question: {question}

data:
  system: Solve it.
  path: toy:words_train
  sample: 1000

synthesis:
  samples_per_question: 1
  questions_per_round: 32
  step_delimiter: "\n"  # one equation a step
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
  global_batch_size: 4
  micro_batch_size: 4
  learning_rate: 5e-5  # at 3e-4, one round leaves the student worse than it began
  min_learning_rate: 5e-6
  gradient_checkpointing: false

eval:
  benchmarks: [toy:words_test]
  temperature: 0

wandb:
  mode: offline

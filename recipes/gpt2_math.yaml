# gpt2 teaches distilgpt2. Neither can do mathematics: it shows real weights and text going through.
rounds: 2
max_length: 512

student:
  model: distilbert/distilgpt2
  temperature: 0.9  # any lower, and these models repeat one sentence
  top_p: 1
teacher:
  model: openai-community/gpt2
  temperature: 0.9
  top_p: 1

data:
  path: example:math
  prompt: "Question: {question}\nAnswer:"

synthesis:
  samples_per_question: 1
  step_delimiter: ".\n"  # these models almost never end a sentence with a blank line
  max_step_tokens: 32
  first_window: 32

motab:
  gamma0: 0.3
  self_revisions: 2

train:
  epochs: 1
  global_batch_size: 4
  learning_rate: 5e-5

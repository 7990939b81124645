# Self-distillation: Qwen3-4B-Instruct, shown its attempt and the verdict on it, teaches itself.
extends: qwen3_4b_limo
method: opd
grader: motab_train.grading.feedback:on_answer
max_length: 16384  # the teacher reads an attempt in its prompt, and then again

teacher:
  model: self
  refresh: true
  prompt: "{question}\n\nAn earlier attempt:\n\n{attempt}\n\n{feedback}\n\nNow solve the problem yourself, without mentioning that attempt. Reason step by step, and give the final answer in \\boxed{}."

synthesis:
  pass_rate: [0, 0.8]  # not what it always gets right

motab:
  target_backtrack_rate: null

train:
  epochs: 1
  global_batch_size: null  # one step on each batch of questions
  learning_rate: 2.0e-6

eval:
  grading_seconds: 60  # the grader's first call starts Math-Verify

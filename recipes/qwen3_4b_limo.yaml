# Online MOTAB: Qwen3-32B teaches Qwen3-4B-Instruct on LIMO-v2, in 3 rounds of 2 epochs.
rounds: 3

student:
  model: Qwen/Qwen3-4B-Instruct-2507
teacher:
  model: Qwen/Qwen3-32B

data:
  path: GAIR/LIMO-v2
  prompt: "{question}\n\nReason step by step, and give the final answer in \\boxed{}."

synthesis:
  max_in_flight: 640  # more than a rank's share of a round on 8 GPUs, so turns change seldom

motab:
  target_backtrack_rate: 0.5  # it chooses gamma0, and lowers alpha if it must

train:
  epochs: 2
  global_batch_size: 32
  learning_rate: 5e-5

eval:
  benchmarks: [aime24, aime25, math500, gpqa_diamond, ifeval]
  skip_unavailable: true  # GPQA is gated, and IFEval needs an extra

wandb:
  samples: true  # the questions are public

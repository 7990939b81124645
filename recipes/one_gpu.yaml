# For one GPU of 24 GiB: Qwen3-8B in 4 bits teaches Qwen3-1.7B through LoRA, on LIMO-v2.
extends: qwen3_4b_limo
max_length: 16384

student:
  model: Qwen/Qwen3-1.7B
teacher:
  model: Qwen/Qwen3-8B-AWQ

synthesis:
  samples_per_question: 1
  max_in_flight: 128  # so that it fits an A10G or an L4, which report 22 GiB

motab:
  stitch: both
  calibration_samples: 64

train:
  lora:
    rank: 32
    alpha: 64
  global_batch_size: 8
  learning_rate: 2e-4
  min_learning_rate: 1e-5

eval:
  benchmarks: [math500]

# A cold start on Qwen3-32B's answers, then two online rounds in both forms. Stages and twins are ours.
extends: qwen3_4b_limo
stages:
  - {rounds: 1, method: sft, synthesis.samples_per_question: 1}
  - {rounds: 2, motab.stitch: both}

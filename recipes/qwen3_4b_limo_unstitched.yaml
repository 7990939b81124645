# The variant of the recipe smol, at the size of qwen3_4b_limo. It is not the paper's method.
# Only CPU runs with short answers support it (docs/benchmarks.md), and none shows that it beats sft.
extends: qwen3_4b_limo

motab:
  stitch: false
  self_revisions: 0  # the student never learns the revision text
  breach_on_wrong: true
  drop_wrong: true

train:
  replay: 2
  epochs: 1  # with replay, six passes over a round's worth of samples, as in qwen3_4b_limo

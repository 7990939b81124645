# The paper's main table: Qwen3-32B teaches Qwen3-4B-Instruct on LIMO-v2, by each method.
# The paper gives one run of each. Five seeds are ours.
recipe: qwen3_4b_limo_offline
arms:
  sft: {method: sft}
  rft: {method: rft}
  imitkd: {method: imitkd}
  skd: {method: skd}
  dasd: {method: dasd, stages: [{rounds: 1}, {rounds: 1}, {rounds: 1}], train.epochs: 2}
  motab: {}
seeds: [0, 1, 2, 3, 4]

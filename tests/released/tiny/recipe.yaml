max_length: 48
output_dir: run
student: {model: student, temperature: 0}
teacher: {model: teacher, temperature: 0}
data: {path: questions.jsonl}
synthesis: {samples_per_question: 1, max_step_tokens: 4, first_window: 4, max_in_flight: 4}
motab: {gamma0: 0.45, alpha: 0.5}
train: {epochs: 1, global_batch_size: 8}
eval: {benchmarks: [test.jsonl]}
wandb: {mode: disabled}

"""From a file of samples to a trained student. All contact with DeepSpeed and PEFT is here.

A sample reaches its gradient through these modules, in this order:

- `epochs` takes the optimiser steps for one file of samples.
- `samples` reads the file, and makes the tensors of a forward pass.
- `packing` puts the samples into packs, and the packs into steps.
- `trainer` takes one step.
- `model` runs the student on a pack.
- `loss` turns its hidden states into a loss.
- `zero` applies the gradient under ZeRO-3.
"""

# The toy task with method dasd, in its three stages.
extends: toy
method: dasd
stages: [{rounds: 1}, {rounds: 1}, {rounds: 1}]

data:
  limit: 500

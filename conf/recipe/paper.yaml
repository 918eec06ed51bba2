# The algorithms as published. tuned.yaml explains each key.
name: paper

per_step: true
width: null
activation: relu
batch_norm: true
scaled: false

batch: 64
antithetic: false
optimiser: adam
learning_rate: 0.01
control_learning_rate: 0.001
schedule: steps

log_steps: false
myopic_start: false
tilt: false

smp_loss: published
smp_inputs: dual
smp_updates: 1

shooting: true
second_order: false
z_weight: 0.5
pull_back: false
one_loss: false
penalty: null

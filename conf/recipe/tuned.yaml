name: tuned

# Networks
per_step: false  # a network for each time step, instead of one that sees time
width: null  # of both hidden layers; null is 32 to 64 if scaled, else inputs + 10
activation: silu  # relu, softplus, tanh, sigmoid or silu
batch_norm: false  # normalise the inputs over each batch
scaled: true  # standardised inputs and outputs, and a start from the terminal condition, instead of random values

# Optimisation
batch: 256
antithetic: true
optimiser: adam  # adam, sgd, momentum or adagrad; on dates, adam works in each layer's eigenvectors
learning_rate: 0.02
control_learning_rate: 0.005  # of the control in the 2BSDE methods and in hybrid
schedule: cosine  # cosine, steps (÷10 three times), halfway (÷10 once) or constant

# Simulation
log_steps: true  # step in log wealth, instead of Euler steps in wealth
myopic_start: true  # learn a correction to the myopic portfolio, instead of the whole portfolio
tilt: true  # train on the paths that carry the expectation

# Deep SMP
smp_loss: terminal  # terminal: one loss in logs; published: the paper's three losses
smp_inputs: state  # state: the factors, and wealth if it matters; dual: Y alone
smp_updates: 3  # steps on the terminal loss for each roll-out

# Deep 2BSDE
shooting: false  # V and Z run forward from time 0, instead of being networks
second_order: true  # second-order terms in the steps of V and Z
z_weight: 5.0  # of the Z loss beside the V loss
pull_back: true  # keep the control's gradient alive outside the control set
one_loss: false  # one loss for the BSDE and the control together
penalty: null  # a weight on the squared distance from the control set, instead of projecting onto it

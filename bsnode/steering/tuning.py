"""Every tuned number in a BS's steering, with its reason. None of them moves the optimum."""

import math

# Rounds and stillness

# News takes one round to arrive and one to be answered. The third allows for a resend.
STILL_ROUNDS = 3
# On a quick backhaul, a busy process is a longer wait than the path.
SHORTEST_STILL_S = 0.1
# Stands in for a round until a round trip has been measured.
GUESSED_ROUND_S = 0.1
# A neighbour that has not answered by then is left out, so that a dead one holds nobody up.
ANSWER_S = 1.0
# Duals that move by less are good enough to judge an overload by, or to transmit freely.
CALM = 0.01
# Several times what the hardest networks take. After it, the plain update has its turn.
PATIENCE_ROUNDS = 150
# Neighbours alone settle most sparse networks in half of this. The rest need the whole model.
LOCAL_ROUNDS = 30

# The model

# Of the duals in one round, while beams are sought. More overshoots, and less wastes rounds.
GROWTH = 10.0
# With no caps, an overloaded network spends this many times its interference-free power. That
# gets within about 0.3 dB of the limit, and each further tenth of a dB doubles the power.
OVERLOAD_RISE = 1e3
# Duals that move by less belong to beams that are good enough for a Newton step on the prices.
NEAR = 0.3

# Prices

# A BS that uses this share of its cap may soon pass it, so the curvature covers it.
NEAR_CAP = 0.5
# At this price the watts of unpriced BSs no longer matter, and doubles still resolve the beams.
MAX_PRICE = 1e9
# The trust region of a price's logarithm: where it starts, and its widest.
FIRST_RADIUS, MAX_RADIUS = math.log(2), math.log(8)
# It narrows when a price turns back, and widens more slowly, so that a cycle dies out.
NARROWING, WIDENING = 0.5, 1.3

# A price found from measurements

# As a 1.0 BS has it. Each step of the way there takes many rounds.
MAX_SQUEEZE = 1e4
# Power falls by about a quarter as much as its price rises, both in logarithms.
FIRST_GAIN = 4.0
# A secant through noisy points may change the gain by at most this factor.
MAX_GAIN_CHANGE = 3.0
# The demand is taken as known once it moves by less than this share of its excess.
EXCESS_PRECISION = 0.1
# A smooth demand needs about ten steps. After these it must jump at the cap, so rest below.
MAX_SQUEEZE_STEPS = 40

# Admission

# A large network bars one more user at once for each so many, as the central solver does.
USERS_PER_BAR = 50
# Blames this close count as tied, so that BSs whose models differ slightly name the same user.
BLAME_TIE = 1e-3
# Between trials of one user: when channels drift, and at most when nothing is known to change.
FIRST_RETRY_S, LAST_RETRY_S = 5.0, 300.0
# With no model, a user comes back only if the duals stay this far under their ceiling,
PASS_STRAIN = 0.5
# and a change of the duals' sum by this factor is taken as a change of load.
LOAD_STEP = 1.25

# The air

# While beams are unfinished, a BS transmits at most this many times what it last needed,
HEADROOM = 2.0
# and that grows each round, since users come first even if the duals never settle.
HEADROOM_GROWTH = 1.3

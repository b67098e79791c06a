"""The tuned numbers of coordination, each with its reason. None of them moves the optimum."""

import math

# News takes one round to arrive and one to be answered. The third allows for a resend.
STILL_ROUNDS = 3
# On a quick backhaul, a busy process is a longer wait than the path.
SHORTEST_STILL_S = 0.1
# Moving users never let the duals rest. After so many such waits, a BS decides all the same.
LATE = 30
# Duals that move by less are good enough to judge an overload by, or to transmit freely.
CALM = 0.01
# Duals that move by less belong to beams that are good enough for a Newton step on the prices.
NEAR = 0.3
# Of the duals in one round, while beams are sought. More overshoots, and less wastes rounds.
GROWTH = 10.0
# Of the power in one round, meanwhile. Power control is far quicker than the backhaul, and would
# otherwise race upward behind unfinished beams.
HEADROOM = 2.0
# Of a price's logarithm in one round. More sets neighbouring caps swinging in a partial view.
MAX_STEP = math.log(3)
# Of a cap, relative: how far one such step may upset it if the other prices fail to follow.
UPSET = 0.07
# At this price the watts of unpriced BSs no longer matter, and doubles still resolve the beams.
MAX_PRICE = 1e9
# The most that a price rises in a partial or corrected view. An overloaded network with no caps
# likewise spends so many times its interference-free power, which gets within 0.3 dB of the limit.
MAX_RISE = 1e3
# Of an idle BS's watts in an overload: next to nothing, but its covariance must stay invertible.
IDLE_PRICE = 1e-6
# In a partial view, a BS rejects a user at this price. Higher ones overload its neighbours too.
REJECTING_PRICE = 81.0
# A corrected model is not refined beyond this, and keeps so many times as much inside each cap.
PRECISION, ROOM = 1e-4, 4
# Between trials of one user: when channels drift, and at most when a neighbour says nothing.
FIRST_RETRY_S, LAST_RETRY_S = 5.0, 80.0

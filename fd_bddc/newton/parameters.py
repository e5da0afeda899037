"""Every number that steers Newton's method, with the reason for its value.

All are ratios, so none depends on units. They were chosen on the draws of tests/control_draws.py.
"""

#: A factor of safety, where an estimate or a tolerance must be clearly better than is needed.
MARGIN = 0.1

# --- Sizes ---

#: A state counts without its offset, but for this share. A constant state then has a size too.
OFFSET_SHARE = 1e-8
#: A field whose exact values are zero has this share of the size that the others suggest.
LEAST_FIELD = 1e-3
#: The operators are probed again once the state has moved by this share of its size.
MOVED = 0.05
#: The weight of J″ and of the control's term, beside that of A, in choosing the fields' units.
COUPLING_WEIGHT = 1e-3
#: A probe of the operators is a constant, plus noise that is this many times smaller. A constant
#: alone may have no effect, as when the operator takes its gradient.
SIGNAL_TO_NOISE = 100

# --- A singular state operator ---

#: A constant is null if its image is this much smaller than that of noise: a few rounding errors.
NULL_FOUND = 1e-13
#: The same for the user's vectors, which may have been computed. It also bounds a balanced load.
NULL_GIVEN = 1e-8
#: A load that is off balance by more than this share is no error of the discretisation.
UNBALANCED = 1e-2
#: The factors by which a search for a change of sign tries any units.
SIZES = [4.0 ** power for power in range(-40, 41)]

# --- Linear systems ---

#: The Krylov tolerance while the residual is above `NEAR`. The next step has other sets anyway.
FAR_TOLERANCE = 5e-2
#: The loosest tolerance after that. It also serves the interior-point method's corrector.
NEAR_TOLERANCE = 1e-2
#: That method's other solves, each of which mends the error of the one before.
ROUGH_TOLERANCE = 1e-1
#: All of its solves under exact bounds. With rougher ones its steps grow with the mesh.
EXACT_TOLERANCE = 1e-4
#: No tolerance is tighter. It is that where a bound holds the state, as 1/γ amplifies the error.
FINEST_TOLERANCE = 1e-11
#: The tolerance of a KSP for which neither Newton nor the user chooses one. Its steps then act as
#: exact ones, to within the default snes_rtol.
FIXED_TOLERANCE = 1e-10
#: A tolerance is tightened by this if it bounds only a preconditioned residual, or if the step is
#: a nonlinear one, and so dear.
CAUTION = 1e-2
#: After a step that moves more points to another set, the next is unlikely to be the last.
MANY_CHANGES = 300
#: What stands for γ = 0 in the matrix, over the inverse stiffness of a smooth state. It damps the
#: step of λ and leaves the solution alone. At 1e-10 the steps begin to grow with the mesh.
LEAST_GAMMA = 1e-12
#: The same for a single vertex. With a tiny α, a smaller γ would drown in the round-off of 1/α.
LEAST_GRID_GAMMA = 1e-9
#: Below this share of the natural α, the entries 1/α can make a regular matrix look singular.
TINY_ALPHA = 1e-6
#: A continuous control that is held keeps this share of its mobility. That is the step's error.
LEAST_FREEDOM = 1e-6
#: Below this freedom, its diagonal can make a regular matrix look singular.
STIFF_FREEDOM = 0.05
#: A step of a control with α = 0, or of a multiplier, costs this share of its natural α. That
#: leaves the solution alone, and the system regular where two of them do the same.
PROXIMAL = 1e-12
#: Far from the solution, a multiplier's step has this cost. The controls may all be held.
MULTIPLIER_COST = 1e-3
#: A control in each cell, with this share of the natural 1/α, holds a floating state .
ANCHOR = 1e-6
#: A smaller share would drown in round-off.
LEAST_ANCHOR = 1e-10
#: The tolerance of the solves that precondition a system with numbers.
INNER_TOLERANCE = 0.3
#: The most iterations on such a system, while the numbers' effects are only estimated, and once
#: they have been solved for.
BORDER_ITERATIONS = 15, 100
#: So many loads of the border share one application of BDDC. More would need fresh memory, which
#: is slow.
BORDER_BATCH = 6
#: A step of this relative size is small: it needs no safeguard, and its share is added to the
#: means rather than these being found anew.
SMALL_STEP = 1e-4

#: A derivative's linear system is solved again if its residual is above this many times snes_rtol.
#: The Krylov method aims at snes_rtol itself, but in a norm of its own.
DERIVATIVE_MARGIN = 100
# --- Bounds on a continuous control ---

#: The stiffness of the springs that first stand for them, over the control's typical α.
FIRST_SPRING = 30
#: Its factor in each step. A larger one leaves the springs no time to move the sets.
SPRING_FACTOR = 2

# --- From the semismooth to the interior-point method ---

#: A step is long if it has this length. A shorter one has met many kinks, or a bound.
LONG_STEP = 0.9
#: A step makes progress if it divides the residual by this. Newton's steps do far better near a
#: solution, so one that does less has not found the sets yet, or has reached round-off.
PROGRESS = 2
#: Each step that is not long, or does not halve the least residual, uses up 1 + log₁₀(1/length) of
#: this. It is about what the interior-point method costs beyond the steps of Newton's it replaces.
PATIENCE = 12
#: On a linear problem without state bounds, Newton's steps are solved roughly and cost far less.
CHEAP_PATIENCE = 24
#: On the paper's such problems it crawls for up to 40 steps, but always recovers. So the paper's
#: method, with its counts, runs to the end.
PAPER_PATIENCE = 120
#: On a nonlinear state equation the interior-point method can wander where no control gives a
#: state. This allows it some 50 short steps. A control that multiplies the state may need more.
INTERIOR_PATIENCE = 100
#: Plain Newton on the state equation alone wanders before it converges, and never ends by itself.
RESTORATION_PATIENCE = 40

# --- The interior-point method ---

#: A step goes this share of the way to the nearest bound.
TO_BOUNDARY = 0.99
#: The corrector aims at the gap times this power of the share that the predictor would leave.
#: Mehrotra has 3. Gondzio's correctors allow more, and the steps then hardly grow with the mesh.
CENTRING_POWER = 10
#: The most correctors of Gondzio's in a step. Each is a Krylov solve with the same factors.
CORRECTORS = 6
#: They bring the products of slacks and duals within this factor of their goal.
CENTRAL = 0.3
#: A shorter step shows that the gap is too small for the distance that is left.
JAMMED = 0.05

# --- Nonlinear problems ---

#: A step must keep this share of Gauss–Newton's curvature.
LEAST_CURVATURE = 0.2
#: Damping keeps this share of α in each cell of a DG0 control. It must exceed the share above.
LEAST_CELL_CURVATURE = 0.3
#: The Lagrangian may be above its model by this share of the gain that the model predicts,
WORSE = 0.5
#: and below it by this share. Further below, the model says nothing about the new point.
BETTER = 1
#: The damping falls by this factor after a step, and rises by it after a refusal.
DAMPING_FACTOR = 3
#: A refusal adds at most this multiple of the natural α. A step that hardly moves the control
#: would ask for any amount.
MOST_DAMPING = 1e3
#: Tiny steps in a row whose lengths multiply to less than this make no progress.
SHORTEST = 1e-12

# --- The end ---

#: Below this relative residual the sets are nearly right, and round-off may be all that is left.
NEAR = 1e-2
#: The rounding error of a sum, over the size of its terms: three times the machine's precision.
ROUND_OFF = 3 * 2.0 ** -52
#: So many random probes show that size in every row.
PROBES = 6
#: Under exact bounds the error falls only as the root of the gap. So state and adjoint need only be
#: within this multiple of snes_rtol of those that a fresh solve gives.
DEGENERATE = 50
#: After a long step the plain residual may soon meet snes_rtol. So the test above then waits until
#: the interior-point method's smoothing is smaller by this further factor.
AFTER_LONG_STEP = MARGIN ** 3
#: Bounds cannot be met if that would take a state or a control this many times its natural size.
OUT_OF_REACH = 1e6
#: A Newton step's curvature equals its gain. With less than this share, only `PROXIMAL` stopped it.
FLAT = 1e-3

# --- Limits on small inner iterations, which end far earlier unless round-off stops them ---

#: The iterations of Brent's method for the root of a function of one variable.
ROOT_ITERATIONS = 500
#: How often each number may change its set, on average, while their own problem is solved.
CHANGES_OF_NUMBERS = 20
#: The cutting planes in the search for the least β at which the controls vanish.
MOST_CUTS = 500

# --- Linear systems in time ---

#: A control is cheap if its effect on J outweighs its α by this factor. Plain sweeps then take more
#: iterations than factors for each step would cost.
CHEAP = 400
#: The loosest tolerance. A Newton step costs several iterations, and with looser ones the sets of
#: a slowly diffusing state wander.
LOOSEST_IN_TIME = 5e-3
#: GMRES has failed after so many iterations.
MOST_IN_TIME = 600
#: A restart slows it, so it restarts only if its vectors would pass this share of the memory.
KRYLOV_MEMORY = 0.4
#: With fewer unknowns in a step, exact factors cost less than BDDC's further iterations.
LEAST_FOR_BDDC = 10_000
#: BDDC serves if a subdomain keeps less than this share of its state through a step.
FORGETS = 0.3
#: And if the coupling of state and adjoint that it leaves out is below this, beside its K.
HARDLY_COUPLED = 5
#: The sweeps take over from BDDC after so many iterations.
MOST_WITH_BDDC = 50
#: The response of the fields to each number is found inexactly. At most so many steps of iterative
#: refinement make up for that.
REFINEMENTS = 4
#: Time steps whose lengths agree to so many decimals share their matrices and factors. Equal steps
#: differ by the round-off of the times.
STEP_DIGITS = 11

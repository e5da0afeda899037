"""Every number that steers Newton's method, with the reason for its value.

All are ratios or counts, so none depends on units. They were chosen on the draws of
tests/control_draws.py. The *natural α* is the objective's curvature along a smooth control, which
counts the cost of the state that this gives: see `Scales.natural_alpha`. The *numbers* are the
``Real`` controls and the multipliers of the constraints.
"""

#: A factor of safety, where an estimate or a tolerance must be clearly better than is needed.
MARGIN = 0.1

# --- Sizes ---

#: The size of a state is its norm without its mean, plus this share of its whole norm. So an offset
#: in its units costs no digits, and yet a constant state has a size.
OFFSET_SHARE = 1e-8
#: A field has at least this share of the size that the other fields suggest. Otherwise one whose
#: exact values are zero would be measured against its own round-off.
LEAST_FIELD = 1e-3
#: A nonlinear problem's `Scales` are probed again once the state has moved by this share of its
#: size.
MOVED = 0.05
#: The fields' units are a least-squares fit that brings each block of Newton's matrix near to one.
#: In that fit the blocks of A have the weight 1, and those of J″ and of the controls this one.
COUPLING_WEIGHT = 1e-3
#: A probe of the operators is a constant, plus noise that is this many times smaller. A constant
#: alone may have no effect, as when the operator takes its gradient.
SIGNAL_TO_NOISE = 100

# --- A singular state operator ---

#: A constant is a null vector if its image is smaller than that of noise by this ratio, which is a
#: few rounding errors. The ratio stands for round-off in other tests too.
NULL_FOUND = 1e-13
#: `NULL_FOUND` for the vectors of the user's nullspace, which may come from a computation. It
#: serves wherever a computed quantity should be zero, such as a load along a null vector.
NULL_GIVEN = 1e-8
#: If more than this share of a load lies along a null vector, the discretisation is not to blame,
#: and the problem has no solution.
UNBALANCED = 1e-2
#: The multiples that a search for a change of sign tries. They span enough decades for any units.
SIZES = [4.0 ** power for power in range(-40, 41)]

# --- Linear systems ---

#: The Krylov tolerance while the residual is above `NEAR`. The active sets are still wrong then, so
#: a more accurate step would be wasted.
FAR_TOLERANCE = 5e-2
#: The loosest Krylov tolerance once the residual is below `NEAR`. The interior-point method's
#: corrector takes it too.
NEAR_TOLERANCE = 1e-2
#: The tolerance of that method's predictor and of Gondzio's correctors. It can be rough, since each
#: solve of a step also corrects the error of the one before.
ROUGH_TOLERANCE = 1e-1
#: The tolerance of all that method's solves under exact state bounds. With a rougher one, the
#: number of steps grows as the mesh is refined.
EXACT_TOLERANCE = 1e-4
#: The tightest Krylov tolerance. It is used while a bound holds the state, since 1/γ then amplifies
#: the error of a step.
FINEST_TOLERANCE = 1e-11
#: The tolerance of a KSP for which neither Newton nor the user chooses one. Its steps then act as
#: exact ones, to within the default snes_rtol.
FIXED_TOLERANCE = 1e-10
#: A Krylov tolerance is multiplied by this if it bounds only a preconditioned residual, or if the
#: step is a nonlinear one, whose assembly and set-up cost more than some iterations.
CAUTION = 1e-2
#: After a step that moves more than so many points to another active set, the next step is unlikely
#: to be the last, and is solved roughly.
MANY_CHANGES = 300
#: The matrix needs 1/γ, so for γ = 0 it takes this number over `Scales.stiffness`. That damps the
#: step of λ and leaves the solution alone. At 1e-10 the steps begin to grow with the mesh.
LEAST_GAMMA = 1e-12
#: That γ is also at least this number over `Scales.grid_stiffness`, the cost of moving a single
#: vertex. With a tiny α, a smaller γ would drown in the round-off of 1/α.
LEAST_GRID_GAMMA = 1e-9
#: If α is below this share of the natural α, the entries 1/α can make a regular matrix look
#: singular.
TINY_ALPHA = 1e-6
#: A continuous control is held at a bound by a large diagonal, which leaves it this share of its
#: freedom. That is also the relative error which this puts into a step.
LEAST_FREEDOM = 1e-6
#: If a continuous control has less freedom than this, its large diagonal can make a regular matrix
#: look singular.
STIFF_FREEDOM = 0.05
#: In the matrix, a control with α = 0 or a multiplier has this share of its natural α as the cost
#: of a step. That leaves the solution alone, and keeps the system regular if two of them have the
#: same effect.
PROXIMAL = 1e-12
#: Far from the solution, the step of a constraint's multiplier has this cost, times the residual.
#: Without it the step would be unbounded while all controls are at their bounds.
MULTIPLIER_COST = 1e-3
#: Under an implicit law, the matrix holds a floating state by an artificial control in each cell.
#: Its 1/α is this share of the natural 1/α, which is about the relative error of the step.
ANCHOR = 1e-6
#: `ANCHOR` is lowered under stiff state bounds, but not below this, or it would drown in round-off.
LEAST_ANCHOR = 1e-10
#: The tolerance of the inner solves that precondition a system with a border of numbers. The outer
#: iteration corrects their error.
INNER_TOLERANCE = 0.3
#: The most outer iterations on such a system: first while the fields' response to each number is
#: estimated by one application of BDDC, and then once it has been solved for.
BORDER_ITERATIONS = 15, 100
#: So many loads of the border share one application of BDDC. More would need fresh memory, which
#: is slow.
BORDER_BATCH = 6
#: A step below this relative size is small. It needs no safeguard, and the law's argument m is
#: updated by its change, since m found anew would bring back the round-off of the whole adjoint.
SMALL_STEP = 1e-4

#: A derivative's linear system is solved again if its residual is above this many times snes_rtol.
#: The Krylov method aims at snes_rtol itself, but in a norm of its own.
DERIVATIVE_MARGIN = 100
# --- Bounds on a continuous control ---

#: From a cold start the bounds act as springs, which lets the active sets move by many layers of
#: vertices in a step. This is their first stiffness, over the control's typical α.
FIRST_SPRING = 30
#: The stiffness is multiplied by this in each step. Faster growth leaves the sets no time to move.
SPRING_FACTOR = 2

# --- From the semismooth to the interior-point method ---

#: A step is long if it has at least this length. A shorter one has met many kinks, or a bound.
LONG_STEP = 0.9
#: A step makes progress if it divides the residual by this. Newton's steps do far better near a
#: solution, so one that does less has not found the sets yet, or has reached round-off.
PROGRESS = 2
#: The semismooth method's patience. Each step that is not long, or makes no progress on the least
#: residual so far, uses up 1 + log₁₀(1/length) of it. When none is left, the interior-point method
#: takes over. The value is about what that costs beyond the Newton steps which it replaces.
PATIENCE = 12
#: The patience on a linear problem without state bounds, where Newton's steps are solved roughly
#: and so cost far less.
CHEAP_PATIENCE = 24
#: The patience on a `ControlProblem` without state bounds. Newton crawls there for up to 40 steps,
#: but always recovers. So the paper's method runs to the end, with the paper's counts.
PAPER_PATIENCE = 120
#: The interior-point method's patience on a nonlinear equation, where it can wander to controls
#: that give no state. It allows some 50 short steps. If a control multiplies the state, more may be
#: needed, and there is no limit.
INTERIOR_PATIENCE = 100
#: The patience of `Restoration`. Plain Newton on the state equation wanders before it converges,
#: and has no other way to give up.
RESTORATION_PATIENCE = 40

# --- The interior-point method ---

#: A step goes this share of the way to the nearest bound, so that the point stays strictly inside.
TO_BOUNDARY = 0.99
#: If the predictor would leave the share s of the gap, the corrector aims at the gap times s to
#: this power. Mehrotra takes 3. Gondzio's correctors allow more, and the number of steps then
#: hardly grows with the mesh.
CENTRING_POWER = 10
#: The most correctors of Gondzio's in a step. Each is a Krylov solve with the same factors.
CORRECTORS = 6
#: These correctors move each product of a slack and its dual to between this multiple of its goal,
#: and the goal over this.
CENTRAL = 0.3
#: A step shorter than this is jammed against a bound: the gap has become too small for the distance
#: that is left, and is widened again.
JAMMED = 0.05

# --- Nonlinear problems ---

#: A step is refused unless the Lagrangian's curvature along it is this share of Gauss–Newton's.
LEAST_CURVATURE = 0.2
#: Damping keeps the curvature in each cell of a DG0 control above this share of α. It must exceed
#: `LEAST_CURVATURE`, or the damped step would still be refused.
LEAST_CELL_CURVATURE = 0.3
#: A step is shortened if the Lagrangian ends above its quadratic model, by more than this share of
#: the gain that the model predicts.
WORSE = 0.5
#: It is also shortened if the Lagrangian ends below the model by more than this share of the gain.
#: The model then says nothing about the new point.
BETTER = 1
#: The damping is divided by this after a step, and multiplied by it after a refusal.
DAMPING_FACTOR = 3
#: A refusal adds at most this multiple of the natural α to the damping. A step that hardly moves
#: the control would otherwise ask for any amount.
MOST_DAMPING = 1e3
#: A method has stalled once the lengths of its tiny steps in a row multiply to less than this.
SHORTEST = 1e-12

# --- The end ---

#: Below this relative residual the sets are nearly right, and round-off may be all that is left.
NEAR = 1e-2
#: The rounding error of a sum, over the size of its terms: three times the machine's precision.
ROUND_OFF = 3 * 2.0 ** -52
#: The size of the terms in each row of the residual is estimated from so many random probes.
PROBES = 6
#: Under exact state bounds the error may fall only as the root of the gap. So a solve also ends if
#: fresh state and adjoint solves would change y and p by less than this multiple of snes_rtol.
DEGENERATE = 50
#: After a long step the plain residual may soon meet snes_rtol. So the test above then waits until
#: the interior-point method's smoothing is smaller by this further factor.
AFTER_LONG_STEP = MARGIN ** 3
#: Bounds count as infeasible if meeting them takes a state or a control this many times its natural
#: size.
OUT_OF_REACH = 1e6
#: Along a Newton step, the objective's curvature equals its gain. If it is below this share of the
#: gain, only `PROXIMAL` has stopped the step, and the problem may be unbounded.
FLAT = 1e-3

# --- Limits on small inner iterations, which end far earlier unless round-off stops them ---

#: The iterations of Brent's method for the root of a function of one variable.
ROOT_ITERATIONS = 500
#: How often each number may change its set, on average, while their own problem is solved.
CHANGES_OF_NUMBERS = 20
#: The cutting planes in the search for the least β at which the controls vanish.
MOST_CUTS = 500

# --- Linear systems in time ---

#: A control is cheap if the natural α exceeds its α by this ratio. Plain sweeps then take so many
#: iterations that shifted ones, with a factorisation for each step, cost less.
CHEAP = 400
#: The loosest Krylov tolerance in time. A Newton step costs as much as several iterations, and with
#: a looser tolerance the active sets of a slowly diffusing state wander.
LOOSEST_IN_TIME = 5e-3
#: GMRES has failed after so many iterations.
MOST_IN_TIME = 600
#: A restart slows GMRES, so it restarts only if its vectors would pass this share of the memory.
KRYLOV_MEMORY = 0.4
#: BDDC is used only with at least so many unknowns in a step. With fewer, the sweeps' exact factors
#: cost less than BDDC's further iterations.
LEAST_FOR_BDDC = 10_000
#: BDDC's local solves leave out the coupling between steps. So it is used only if a subdomain keeps
#: less than this share of its state through a step.
FORGETS = 0.3
#: They also leave out the blocks L and N, which couple state and adjoint. So √(L N) must be below
#: this multiple of a subdomain's K = τA + M.
HARDLY_COUPLED = 5
#: The sweeps take over from BDDC after so many iterations.
MOST_WITH_BDDC = 50
#: The response of the fields to each number is found inexactly. At most so many steps of iterative
#: refinement make up for that.
REFINEMENTS = 4
#: Time steps whose lengths agree to so many decimals share their matrices and factors. Equal steps
#: differ by the round-off of the times.
STEP_DIGITS = 11

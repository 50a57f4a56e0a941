"""The solver's constants, each with its reason.

`scripts/ablation.py` measures them. With a third or three times the value of one that is marked "flat", it solves the
same problems, and the geometric mean of their iterations moves by 8% at most. "Without" is with a mechanism off.
"""

# What "converged" means. docs/method.md and docs/control.md state these to users.
TOLERANCE = 1e-6  # Of the cost's scale.
SMOOTH_DISCRETISATION_SLACK = 10.0  # A finer mesh may gain this many tolerances,
DISCRETISATION_SLACK = 30.0  # or this many under constraints, whose switches a spline approaches slowly.
ACCEPTABLE_SLACK = 100.0  # Ipopt's acceptable_tol over its tol.
EASY_STEPS, MAX_EASING = 40, 100.0  # L-BFGS's default eases after the steps that its memory holds, to that same level.
MAX_GRADIENT_EASING = 3.0  # The paper's method eases too. Without, it takes over 3,000 steps where eigenvalues meet.
EASING = 1e-2  # A default eases to this share of what a finer mesh would gain. It spares a UR5 a fifth of its steps.
PATH_TOLERANCE, END_TOLERANCE = 1e-4, 1e-5  # Of a constraint's size.
FEASIBILITY_AIM = 0.4  # Of those. The rest is left for the error of a user's own replay.
KEPT_WITHIN = 3e-5  # A path constraint this well met is kept from then on. It is just within that aim.
BOUND_RELAXATION = 1e-7  # After Ipopt's bound_relax_factor. 1e-6 lowers the cost of resting on a floor by 0.1%.
PATH_SIZE_RATIO, END_SIZE_RATIO = 100.0, 10.0  # A size is the bound, but within this factor of the motion's reach.
NOISE_OF_REACH, SIZE_OF_REACH = 1e-7, 1e-3  # A quantity below the first is integration error, and gets the second.
CANCELLATION = 0.1  # A cost whose terms cancel is measured against this share of their magnitudes,
ZERO_COST_SHARE = 1e-5  # one that vanishes against this share of what a typical change would cost,
ROUNDING_SHARE = 1e-8  # and none so finely that the tolerance is lost in the rounding of its constant part.
SAME_COST = 1e-4  # Two local optima differ by more than the errors that are allowed in each.

# Scales, which shape the search but never a tolerance.
MIN_RANGE = 1e-3  # What varies by less than this share of its size is taken to be still.
MIN_STATE_RANGE = MIN_STATIC_SIZE = 1e-2  # Likewise for a state, or a Free number, that passes near zero.
MIN_REACH = 1e-6  # Of a constraint's size. It keeps a penalty finite on one that no unknown moves.
MAX_SHRINKAGE = 0.1  # Of an input's size in one step: flat.
MIN_SIZE_RATIO = 0.03  # Of one input's size to another's: flat.
RESCALING = 0.2  # The change in the cost or in a size after which scales are found again: flat.
MAX_SHORTFALL = 100.0  # A reach that is wrong by this factor is replaced. Without, the free-flying robot is not solved.
RUNAWAY = 1e15  # Unknowns that grow this much have lost their start to rounding.

# Passes.
FIRST_RTOL = 1e-8  # It keeps the error of a pass below the tolerance.
DESIGN_RTOL = 1e-5  # For a design with no path constraint, whose first gains are large. 1e-4 is no quicker.
PASS_ERROR = 100.0  # The global error of CVODES is up to about this many times its tolerance.
RTOL_SHARE = 1e-3  # Of the optimality error, so that a pass errs by a tenth of what a step gains.
ADJOINT_SHARE = 0.03  # Of the root of that: a gradient's error costs only in the second order.
COST_FLOOR = 0.1  # Of the cost's scale. A smaller integral need not be followed to its own relative tolerance.
DENSE_POINTS, MIN_DENSE_POINTS = 1000, 4  # For the last look at a path constraint: in all, and in each step.

# Feedback.
MAX_GROWTH = 2.5  # An error may grow about tenfold between feedback times, which leaves a linearisation valid.
MAX_LBFGS_GROWTH = 7.0  # A thousandfold there, as each new feedback time costs the pairs.
GROWTH_SLACK = 1.5  # An interval is cut only when it is this far over, so that cuts are rare.
MAX_AMPLIFICATION = 1e2  # Through the transitions: flat. Without, landings of four integrators stall.
SPECTRUM_TIMES, GROWTH_CHECK_STEPS = 12, 4  # Eigenvalues cost as much as a small step, so they are found sparingly.
END_WEIGHT = 100.0  # On the end, in the gains: flat. Without, 9% more iterations in all.
FEEDBACK_TO_BOUNDARY = 0.99  # Ipopt's tau_min.

# The barrier. Its gap is mu times the number of inequalities.
FIRST_GAP = 0.1  # Of the cost's range: Ipopt's mu_init, and flat.
MIN_GAP = 0.3  # Of the tolerance, which leaves most of that to the predicted decrease.
GAP_DECREASE = (10.0, 30.0)  # The least and the greatest factor: flat.
EXACT_GAP_DECREASE = (30.0, 300.0)  # Those under an exact Hessian, which then takes 6% fewer iterations.
WARM_GAP = MIN_GAP * TOLERANCE  # Of the cost. Near an optimum, the QP can go to the last barrier at once.
WARM_LBFGS_GAP = 1e-4  # The level at which its default tolerance ends.
LBFGS_CENTRING = 5.0  # L-BFGS is taken to predict only one part in this many of what is left.

# The penalty, in units of the cost's range.
MIN_PENALTY, PENALTY_GROWTH = 1e2, 30.0  # Flat.
DOMINANT_PENALTY = 3e6  # After the fourth rise the cost is below the tolerance beside it.
MAX_PENALTY = 1e11  # Beyond this the cost is lost in the factorisation's rounding.
MIN_PROGRESS = 0.1  # Of the linearised violation, in a step: flat.
MERIT_WEIGHT, HARD_MERIT_WEIGHT = 2.0, 3.0  # Times the multipliers, which an exact penalty has to exceed.
MIN_MERIT_WEIGHT = 0.3  # Of its last value: flat. Without, 4% more iterations in all.
DUAL_REGULARISATION = 1e-7  # Flat. Without, the hypersensitive problem is not solved.
MIN_SPAN = 0.05  # Of a constraint's reach: flat.

# Regularisation of the Hessian.
FIRST_REGULARISATION = 0.3  # Flat.
WARM_REGULARISATION = 1e-9  # It hides no gain of the tolerance's size, so the first step is Newton's own.
REGULARISATION_AFTER_FAILURE, MAX_CONVEXIFYING_REGULARISATION = 1e-5, 1e-4  # Flat.
MIN_REGULARISATION = 1e-16  # Rounding.
REGULARISATION_GROWTH = 10.0  # Marquardt's.
MIN_REGULARISATION_DECREASE = 3.0  # Nielsen's greatest.
MAX_REGULARISATION_DECREASE = 100.0  # After a step that was just as predicted, as a linear-quadratic problem's are.
MIN_SHIFT, SHIFT_GROWTH = 1 / 64, 4.0  # The first is flat. With whole shifts only, two thirds more iterations in all.

# L-BFGS.
PAIRS, RECENT_PAIRS = 40, 8  # With 25, a UR5 takes more steps in the same time.
FIRST_STEP = 0.5  # Of the unknowns' sizes, as nothing is known yet of the curvature.
MIN_UNKNOWN_CURVATURE = 0.1  # Of a pair's. The known curvature may explain all of it, which would leave none.
MIN_CURVATURE = 1e-8  # A pair with less is rounding noise.
CONFIRMING_STEPS = 4  # Whose predictions all have to be small.

# The line search.
ARMIJO = 1e-3  # Small, as is usual, so that nearly any decrease will do.
SUCCESSFUL, VERY_SUCCESSFUL = 0.3, 0.9  # Of the predicted decrease, as in trust-region methods.
TRUSTED_LENGTH = 2.0  # In the unknowns' sizes, which is across a whole box: flat.
MIN_BACKTRACK, MAX_BACKTRACK = 0.25, 0.5  # The usual safeguards of an interpolated step.
MAX_TRIALS = 30  # They cover the range of a double.
MAX_FAILURES = 6  # Of whole searches, each of which regularises ten times more.
SHORT_STEP = 0.1  # After a shorter one, the meshes are checked at once.
MAX_SHORTENING = 0.5  # Of a free duration in one step. Without, some least times are not found.
MAX_CORRECTIONS = 3  # Of the second order; Ipopt makes 4. Without, 70% more iterations in all.
FIRST_FUNNEL, FUNNEL_NARROWING = 0.3, 0.1  # The first is flat. Without, twice the iterations in all.

# Meshes.
MIN_PIECES = 16  # 24 saves a twentieth of the iterations, each of which then costs more.
MAX_FIRST_PIECES = 1000  # More are left to refinement, which knows where they pay.
RADIANS_PER_PIECE = 1.2  # A cubic spline then follows a swing to about 1%.
LAYER, MAX_GRADES = 10.0, 8  # Of time constants in a piece, and of halvings at the ends. Without, 6% more iterations.
FIT_TOLERANCES = (3e-2, 1e-3, 1e-5)  # A start is fitted more closely only if its spline breaks a path constraint.
STATE_ERROR = 1e-3  # Of a cell's quartic, in a state's range: flat.
INTEGRAND_ERROR = JACOBIAN_ERROR = 3e-2  # Errors that mostly cancel over a cell. Without the second, fermenters stall.
JACOBIAN_EFFECT, MIN_JACOBIAN_CELL = 1e-2, 1e-4  # A slope that jumps would otherwise be followed without end.
MAX_GRID_ERROR = 1e-2  # Of a criterion by quadrature, while the gains are still large.
MAX_HALVINGS = 20  # To a millionth of a cell.
SETTLING = 0.1  # Below this optimality error, the meshes are worth fitting closely.
FIRST_REVIEW = 1e-3  # The optimality error at which finer meshes are first tried: flat.
PATIENCE = 16  # The steps after which they are tried anyway: more than most solves take.
DOMINANCE = 10.0  # One error is attended to before another once it is this many times as large.
MARKING, DEEP_MARKING = 0.9, 0.6  # Doerfler's fractions. 0.97 and 0.85 take as many iterations, on more pieces.
DEEP_REFINEMENT = 10.0  # Flat. Without, 4% more iterations.
# A model of a solve's work, which a finer mesh has to repay: `Accuracy.mesh_tolerance`.
FREE_COEFFICIENTS, NEWTON_WORK, LBFGS_WORK, WORK_EXPONENT = 100, 1 / 4, 1 / 5, 2.5
SHARPENING = 4.0  # Of a stand-in: so little that the pairs stay of use.
FIRST_SOFTNESS = 0.25  # Of a level's peak. A corner then slides to its place in a few steps.
STEEP_RAMP = 1e-3  # A ramp this narrow is not blamed for a constraint that is out of reach.
MAX_SHARPNESS = 1e9  # Its width is then that of the passes' error.

# Restoration.
MIN_STEP = 0.01  # A shorter step towards the constraints calls for it. Without, the acrobot is not solved.
STATIONARY = 1e-4  # Of the squared violation, which is as close as a message quotes it.
MIN_RESTORATION_PROGRESS = 0.01  # A violation that is this much lower is a better one.
SLOW_RESTORATION = 0.3  # It is given up if `PATIENCE` steps remove less.
RESTING, RESTING_SPAN = 0.01, 0.1  # A quantity this near a bound of zero is measured against this share of its reach.
RELAXED_SPAN = 30.0  # Path constraints count this much less in a relaxed one, so that a vehicle can cross an obstacle.
LENGTHENING, MAX_LENGTHENINGS = 4.0, 6  # A free duration is tried up to 4,096 times as long.
MAX_RESTORATIONS = 5  # In one local solve. More is a cycle.
MAX_FINAL_RESTORATION_STEPS = 8  # For a result that was cut short, and should be returned soon.

# Starts and results. Amplitudes are in the unknowns' sizes.
NUDGE = 0.02  # Enough to break a symmetry.
RETRY_AMPLITUDES = (NUDGE, 0.3, 1.0, 3.0)  # After a dead end, from near the start to anywhere.
SADDLE_PERTURBATION = 0.1  # Well beyond the tolerance's reach, yet within a basin.
AMPLITUDES = (0.3, 0.01, 10.0, 1e-4, 1e3)  # For a start that teaches nothing, whose sizes may be wrong either way.
RANDOM_TRIES = 5  # To draw a start that can be integrated.
MAX_EXCHANGES = 12  # Of sample times. Each is a whole descent.
ON_BOUND = 1e-3  # The root of the tolerance, which is as near as the barrier lets a weakly active bound be.

# %% [markdown]
# # 10. What hit the machine?
#
# Nothing in the channels, problems or observers knows about blood. Here a machine of mass $m_1$ stands on a
# spring and carries a second mass $m_2$ on another. An unknown force $u$ pushes on the machine, where no
# force gauge fits:
#
# $$M\ddot q + C\dot q + Kq = \begin{bmatrix} 1 \\ 0 \end{bmatrix} u.$$
#
# We measure the position of the machine and the acceleration of the second mass. That is one input and two
# outputs, like an aorta and two limbs. A problem takes the python-control system as it is.

# %%
import control
import matplotlib.pyplot as plt
import numpy as np

from cbp_opt import Recording
from cbp_opt.observers import kalman_smoother
from cbp_opt.problems import Box, DataFit, MeanMatch, Problem, Smoothness
from cbp_opt.validation import rmse

fs = 100


def structure(stiffness=1000.0):
    """The plant from the force in N to a position in mm and an acceleration in m/s^2."""
    M = np.diag([2.0, 1.0])
    K = stiffness * np.array([[3.0, -1.0], [-1.0, 1.0]])
    C = np.array([[30.0, -2.0], [-2.0, 2.0]])
    A = np.block([[np.zeros((2, 2)), np.eye(2)], [-np.linalg.solve(M, K), -np.linalg.solve(M, C)]])
    B = np.array([[0], [0], [1 / M[0, 0]], [0]])
    labels = {"inputs": "force", "states": ["q1", "q2", "v1", "v2"], "outputs": ["position", "acceleration"]}
    return control.ss(A, B, [[1000, 0, 0, 0], A[3]], 0, **labels)


plant = structure()
time = np.arange(4 * fs) / fs
knocks = 40 * np.exp(-(((time - 0.6) / 0.04) ** 2)) + 25 * np.exp(-(((time - 1.0) / 0.04) ** 2))
force = knocks + np.interp(time, [1.8, 2.0, 2.8, 3.0], [0, 15, 15, 0])

noise = {"position": 0.3, "acceleration": 0.3}
rng = np.random.default_rng(0)
motion = control.forced_response(plant, time, force, squeeze=False)
signals = dict(zip(noise, motion.outputs, strict=True))
recording = Recording(
    {name: y + rng.normal(scale=noise[name], size=len(y)) for name, y in signals.items()}, fs
)

frequencies = np.geomspace(0.3, 20, 300)
gains = dict(zip(noise, np.abs(plant(2j * np.pi * frequencies)[:, 0]), strict=True))
figure, (left, right) = plt.subplots(1, 2, figsize=(11, 3.6), layout="constrained")
for name, unit in {"position": "mm", "acceleration": "m/s²"}.items():
    left.plot(time, recording[name], label=f"{name} ({unit})")
    right.loglog(frequencies, gains[name] / noise[name], label=name)
left.set(xlabel="Time (s)", ylabel="Signal")
right.set(xlabel="Frequency (Hz)", ylabel="Response to 1 N, over the noise")
left.legend()
right.legend()
# Figure: Left, both noisy signals ring after each knock. Right, the gain of the position has a notch at 5 Hz,
# and that of the acceleration falls towards 0 Hz.
plt.show()

# %% [markdown]
# Both signals ring, and each sensor has a blind spot. The accelerometer cannot feel a steady push. The
# position hardly responds near 5 Hz, where the second mass swings against the force and holds the machine
# still. The blind spots differ: these channels have no common zero (lesson 3).
#
# ## The same tools
#
# We state the noise of each signal, let the smoothness choose itself (lesson 2), and add what we know
# (lesson 4): this force can push but not pull.
# The Kalman smoother of lesson 7 takes the same plant.

# %%


def declare(model, *parts):
    fit = DataFit(noise={name: noise[name] for name in model.output_labels})
    return Problem(recording, model, fit, Smoothness("auto"), *parts)


problem = declare(plant)
estimates = {
    "position alone": declare(plant[["position"], :]).solve().waveform,
    # An accelerometer leaves the mean force open, and the solver refuses to go on until we declare one.
    "acceleration alone": declare(plant[["acceleration"], :], MeanMatch(0.0)).solve().waveform,
    "both": problem.solve().waveform,
    "both, never pulling": problem.add(Box(lower=0)).solve().waveform,
    "both, Kalman smoother": kalman_smoother(plant, recording).run(recording).inputs[0],
}


def error_of(estimate):
    """The RMSE in N, without the ends, which the signals leave open."""
    return rmse(estimate[20:-20], force[20:-20])


figure, axes = plt.subplots(5, figsize=(9, 8), sharex=True, sharey=True, layout="constrained")
for (name, estimate), ax in zip(estimates.items(), axes, strict=True):
    print(f"{name}: RMSE {error_of(estimate):.2f} N")
    ax.plot(time, estimate, label="estimate")
    ax.plot(time, force, "k--", linewidth=1, label="true force")
    ax.set(title=name, ylabel="Force (N)", ylim=(-30, 50))
axes[0].legend(ncols=2)
axes[-1].set_xlabel("Time (s)")
# Figure: Five estimates of the force beside the true one. Those from both sensors follow it best.
plt.show()

# %% [markdown]
# ## What no sensor measures
#
# The solution holds every state of the plant, each with a band. Here is the position of the second mass, of
# which only the acceleration was measured.

# %%
solution = problem.solve()
lower, upper = 1000 * np.array(solution.band(0.9, on="q2"))
swing, true_swing = 1000 * solution.states[1], 1000 * motion.states[1]
covered = np.mean((lower < true_swing) & (true_swing < upper))
print(f"RMSE {rmse(swing, true_swing):.2f} mm; the 90% band covers {covered:.0%} of the samples.")

figure, ax = plt.subplots(figsize=(9, 2.8), layout="constrained")
ax.fill_between(time, lower - true_swing, upper - true_swing, alpha=0.25, label="90% band")
ax.plot(time, swing - true_swing, label="estimate")
ax.axhline(0, color="k", linestyle="--", linewidth=1, label="truth")
ax.set(
    xlabel="Time (s)", ylabel="Error (mm)", title=f"The second mass swings over {np.ptp(true_swing):.0f} mm"
)
ax.legend(ncols=3)
# Figure: The error in the position of the second mass stays near zero, and its band mostly covers zero.
plt.show()

# %% [markdown]
# ## Answer
#
# Two knocks and a steady push. The position alone gives a rippled force. The acceleration alone misses the
# push, and must be smoothed so hard against drift that the knocks fade too.
# Together they cover each other's blind spots, and the constraint quiets the stretches at rest.
#
# `cbp_opt.estimate` adds what is special to arteries: beats, screening and a prior. For other signals, use
# the layers below it, as here.
#
# ## Exercises
#
# 1. Find the blind spot of the position sensor in `gains`, and predict it from the second mass and its
#    spring.
# 2. Your model's springs are 20% too stiff. What happens to the steady push? Would the cost of the data fit
#    have told you, without the true force?
# 3. The accelerometer drops out from 0.5 to 1.2 s, during both knocks. Mark those samples NaN and solve
#    again. Where does the error lie between those of one sensor and of two?

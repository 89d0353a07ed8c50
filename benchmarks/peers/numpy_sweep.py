"""The forward-backward sweep in vectorised NumPy, with the exact adjoint by hand."""

from types import SimpleNamespace

import numpy as np

from benchmarks.peers.seir import reaction, running_cost


class NumpySweep:
    """Controls are one array `(2, steps, n, n)`. The large arrays are allocated once."""

    def __init__(self, problem: SimpleNamespace) -> None:
        self.r = r = problem
        self.states = np.empty((r.steps + 1, 4, r.n, r.n))
        self.law = np.empty((2, r.steps, r.n, r.n))
        self.padded = np.empty((4, r.n + 2, r.n + 2))

    def diffused(self, fields: np.ndarray) -> np.ndarray:
        """fields + h·α·Δ fields, for all four at once."""
        ghost, weight = self.padded, self.r.h * self.r.alpha
        ghost[:, 1:-1, 1:-1] = fields
        ghost[:, 0, 1:-1], ghost[:, -1, 1:-1] = fields[:, 0], fields[:, -1]
        ghost[:, 1:-1, 0], ghost[:, 1:-1, -1] = fields[:, :, 0], fields[:, :, -1]
        result = ghost[:, :-2, 1:-1] + ghost[:, 2:, 1:-1]
        result += ghost[:, 1:-1, :-2]
        result += ghost[:, 1:-1, 2:]
        result *= weight
        result += (1 - 4 * weight) * fields
        return result

    def sweep(self, u: np.ndarray) -> float:
        """The cost. It leaves the control law, before clipping, in `self.law`."""
        r, states, cost = self.r, self.states, 0.0
        states[0] = r.start
        for k in range(r.steps):
            states[k + 1] = self.diffused(states[k])
            for field, rate in zip(states[k + 1], reaction(r, *states[k], *u[:, k]), strict=True):
                field += r.h * rate
            cost += r.h * running_cost(r, *states[k, 1:3], *u[:, k]).sum()

        costates = np.zeros_like(r.start)
        for k in reversed(range(r.steps)):
            (S, E, I, R), (pS, pE, pI, pR) = states[k], costates
            share = 1 / (S + E + I + R)
            theta = (r.beta * r.c) * share
            force, prevent, cure, progress = theta * I, r.r1 * (pE - pR), pI - pR, pI - pE
            infect, reinfect = r.f * pE + (1 - r.f) * pI - pS, r.delta2 * (pE - pR)
            gain = S * infect + r.delta1 * E * progress + R * reinfect
            dilute = force * share * gain
            self.law[0, k], self.law[1, k] = E * prevent / r.eta1, (r.r2 / r.eta2) * I * cure
            slopes = (
                force * infect - r.mu * pS,
                r.rho1 + (r.k + r.delta1 * force) * progress - u[0, k] * prevent - r.mu * pE,
                r.rho2 + theta * gain - (r.p + r.r2 * u[1, k]) * cure - (r.mu + r.d) * pI,
                force * reinfect + r.q * cure - r.mu * pR,
            )
            costates = self.diffused(costates)
            for field, slope in zip(costates, slopes, strict=True):
                field += r.h * (slope - dilute)
        return cost

    def gradient(self, u: np.ndarray) -> tuple[float, np.ndarray]:
        """The cost and its gradient."""
        cost, r = self.sweep(u), self.r
        return cost, (u - self.law) * (r.h * np.array([r.eta1, r.eta2]).reshape(2, 1, 1, 1))

    def solve(self, tol: float = 1e-6, relaxation: float = 0.5) -> tuple[float, int]:
        """From no control to a residual of `tol`: the cost, and the number of sweeps."""
        u, highest = np.zeros_like(self.law), np.reshape(self.r.highest, (2, 1, 1, 1))
        for sweeps in range(1, 1000):
            cost, change = self.sweep(u), self.law
            np.clip(change, 0, highest, out=change)
            change -= u
            if max(change.max(), -change.min()) <= tol:
                return cost, sweeps
            change *= relaxation
            u += change
        raise RuntimeError("The NumPy sweep did not converge.")

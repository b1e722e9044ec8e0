"""Crammer and Singer's SVM, in which a row pays for the one class that most outscores its own.

Row i of class y has the slopes g_k = A_i @ w_k + (k != y), and

    P(w) = sum(|w_k|**2) / 2 + sum(C_i * (max(g) - g_y))

In the dual, each row shares out its cost among the classes: z_i >= 0 sums to C_i. Then
w_k = sum((C_i * (k == y) - z_ik) * A_i), and the gap is the sum of z_ik * (max(g) - g_k). The
intercepts are the work of a constant feature. The method is that of Keerthi, Sundararajan, Chang,
Hsieh and Lin, "A Sequential Dual Method for Large Scale Multi-Class Linear SVMs".
"""

from __future__ import annotations

import math

import numpy as np

from ..._data.design import Design
from ..._kernels.data.scans import inner
from ..._kernels.stopping import Stopping
from ..._kernels.sweeps.class_blocks import ClassBlocks
from ..._types import ROUNDING, Floats, Indices
from ..certificate import Certificate
from ..monitor import Monitor, Solution
from ..settings import GRADIENT_MARGIN, Choices, Settings
from ..sweeps.sampling import Sampling

# All rows are certified after sweeps that cost this many passes, and some visits that repay Python.
ROUND, LEAST_VISITS = 4, 3000
# No other method could take over, so slow sweeps get this many rounds to show progress.
PATIENCE = 1000


def solve_crammer_singer(
    rows: Design, labels: Indices, costs: Floats, constant: float, settings: Settings
) -> Solution:
    """Its x has a row for each class up to the highest label, which ends in the intercept."""
    n_classes, total, monitor = labels.max() + 1, float(costs.sum()), Monitor(settings, PATIENCE)
    sampler = Sampling("shuffle", 1, 1).sampler(settings.seed)
    blocks = ClassBlocks(rows, labels, costs, n_classes, constant, sampler)
    norms = np.sqrt(rows.squared_norms + constant**2)
    while True:
        blocks.check()
        w = np.asarray(blocks.w)[:, :n_classes].copy()
        square = inner(w.ravel(), w.ravel())
        # The rounding of the scores, in the rows that have given some of their cost away.
        given = costs - np.asarray(blocks.z)[np.arange(len(costs)), labels]
        floor = ROUNDING * inner(np.abs(given), 1 + norms * math.sqrt(square))
        certificate = Certificate(square / 2 + blocks.loss, blocks.gap, floor, baseline=total)
        if GRADIENT_MARGIN * blocks.steepest < settings.gradient_tol > monitor.stopping.tol:
            # LIBLINEAR's test is met, so its own tol will do for the gap.
            monitor.stopping = Stopping(settings.gradient_tol, PATIENCE)
        if monitor.stops_at(certificate, iterate=w):
            w = monitor.iterate
            w[-1] *= constant
            return monitor.solution(w.T, Choices("shuffle", 1, 1.0))
        goal = monitor.stopping.goal(certificate)
        n_visits = ROUND * len(costs) + LEAST_VISITS
        monitor.spend(blocks.sweep(monitor.epochs_left, n_visits, goal), "sweeps")

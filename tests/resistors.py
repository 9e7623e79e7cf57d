"""Effective resistances without cvxgraph's atom: by a dense solve, and in stock cvxpy."""

import math

import cvxpy as cp
import numpy as np


def faces(grid, w):
    """Return the ends and the conductances of a masked grid's edges, given flat weights."""
    ends, ratios = [], []
    for cell in np.ndindex(grid.shape):
        for axis, side in enumerate(grid.spacing):
            other = tuple(index + (k == axis) for k, index in enumerate(cell))
            if other[axis] < grid.shape[axis] and not (grid.mask[cell] or grid.mask[other]):
                ends.append([np.ravel_multi_index(each, grid.shape) for each in (cell, other)])
                ratios.append(math.prod(grid.spacing) / side**2)
    ends = np.array(ends)
    return ends, np.diag(ratios) @ (w[ends[:, 0]] + w[ends[:, 1]]) / 2


def _incidence(size, ends):
    return np.eye(size)[ends[:, 0]] - np.eye(size)[ends[:, 1]]


def by_dense_solve(size, ends, conductances, sources, targets):
    """Return the resistance, and the voltages of a unit current."""
    edges, inner = _incidence(size, ends), np.setdiff1d(np.arange(size), np.r_[sources, targets])
    laplacian, voltage = edges.T @ (conductances[:, None] * edges), np.zeros(size)
    voltage[sources] = 1
    pull = -(laplacian @ voltage)[inner]
    voltage[inner] = np.linalg.lstsq(laplacian[np.ix_(inner, inner)], pull)[0]
    current = voltage @ laplacian @ voltage
    return (1 / current, voltage / current) if current > 1e-12 else (math.inf, voltage)


def in_stock_cvxpy(size, ends, conductances, sources, targets):
    """Return the power of a unit flow, and the constraints that make it one."""
    flow, power = cp.Variable(len(ends)), cp.Variable(len(ends))
    leaving = _incidence(size, ends).T @ flow
    inner = np.setdiff1d(np.arange(size), np.r_[sources, targets])
    cones = cp.SOC(power + conductances, cp.vstack([power - conductances, 2 * flow]), axis=0)
    return cp.sum(power), [cones, leaving[inner] == 0, cp.sum(leaving[sources]) == 1]

"""The paper's encoder and exhaustive maximum-likelihood detector, in plain numpy. It uses nothing of padsm."""

import math
from itertools import pairwise, permutations, product

import numpy as np
from numpy.typing import NDArray

Rows = list[tuple[int, ...]]


def codebook(nt: int) -> Rows:
    """The paper's table for three taps, and otherwise its greedy rule."""
    if nt == 3:
        return [(0, 1, 2), (0, 2, 1), (1, 2, 0), (1, 0, 2)]
    orders = list(permutations(range(nt)))
    chosen = orders[:1]
    while len(chosen) < 2 ** int(math.log2(len(orders))):
        chosen.append(max(orders, key=lambda order: (np.array(chosen) != order).sum(axis=1).min()))
    return chosen


def gray_bits(number: int, count: int) -> list[int]:
    """The Gray code of `number`, in log2(count) bits."""
    return [(number ^ number >> 1) >> shift & 1 for shift in reversed(range(int(math.log2(count))))]


def codewords(rows: Rows, psk: int) -> tuple[NDArray[np.complex128], NDArray[np.uint8]]:
    """Every information matrix X = A_q diag(s), and its bits."""
    nt, matrices, labels = len(rows[0]), [], []
    for (q, row), phases in product(enumerate(rows), product(range(psk), repeat=nt)):
        matrices.append(np.eye(nt)[:, row] @ np.diag(np.exp(2j * np.pi * np.array(phases) / psk)))
        labels.append(sum((gray_bits(phase, psk) for phase in phases), gray_bits(q, len(rows))))
    return np.array(matrices), np.array(labels, np.uint8)


def encode(bits: NDArray[np.uint8], rows: Rows, psk: int) -> NDArray[np.complex128]:
    """S_0 = I, and then S_k = S_(k-1) X_k."""
    matrices, labels = codewords(rows, psk)
    by_label = {label.tobytes(): matrix for label, matrix in zip(labels, matrices, strict=True)}
    blocks = [np.eye(len(rows[0]), dtype=complex)]
    for word in bits.astype(np.uint8).reshape(-1, labels.shape[1]):
        blocks.append(blocks[-1] @ by_label[word.tobytes()])
    return np.array(blocks)


def detect(
    blocks: NDArray[np.complex64], rows: Rows, psk: int
) -> tuple[NDArray[np.uint8], NDArray[np.float64]]:
    """The bits of the X that minimises |Y_k - Y_(k-1) X|², and their unscaled max-log LLRs."""
    matrices, labels = codewords(rows, psk)
    bits, margins = [], []
    for before, now in pairwise(blocks):
        errors = now - np.tensordot(matrices, before, axes=(1, 1)).transpose(0, 2, 1)
        costs = np.sum(errors.real**2 + errors.imag**2, axis=(1, 2))
        bits.extend(labels[costs.argmin()])
        margins.extend(costs[column == 1].min() - costs[column == 0].min() for column in labels.T)
    return np.array(bits), np.array(margins)

"""Simulated studies: the two designs of the method's authors, and one shaped like a connectome."""

from dataclasses import dataclass

import numpy as np

from pcovr_gpu.estimators.checks import integer, refuse

_SCORE_SD = 50.0
_STRUCTURED_SHARE = 0.8  # of the noise in X, in the second design
_NETWORKS = ("Visual", "Motor", "Attention", "Salience", "Limbic", "Control", "Default")


@dataclass(frozen=True, eq=False)
class Study:
    """Training and test samples from one population, whose signal has `coef` (Q, P) = Py W'."""

    X: np.ndarray
    Y: np.ndarray
    X_test: np.ndarray
    Y_test: np.ndarray
    coef: np.ndarray


@dataclass(frozen=True, eq=False)
class ConnectomeStudy:
    """Edges `X` in ``numpy.triu_indices(nodes, 1)`` order, outcomes `Y`, and the nodes' labels."""

    X: np.ndarray
    Y: np.ndarray
    nodes: list[str]
    networks: list[str]


def gaussian_study(
    n_samples: int,
    n_features: int,
    n_targets: int,
    *,
    vaf: float,
    rank: int = 4,
    n_test: int = 1000,
    random_state: int = 0,
) -> Study:
    """Simulation 1: `rank` components drive X and Y, and hold the share `vaf` of their variance."""
    rng = _generator(n_samples, n_features, n_targets, rank, vaf, random_state)
    weights = np.linalg.qr(rng.standard_normal((n_features, rank)))[0]
    y_loadings = rng.uniform(-1, 1, (n_targets, rank))
    scores = _SCORE_SD * rng.standard_normal((n_samples + n_test, rank))
    X = _with_noise(scores @ weights.T, (1 - vaf) / vaf, n_samples, rng)
    Y = _with_noise(scores @ y_loadings.T, (1 - vaf) / vaf, n_samples, rng)
    return Study(X[:n_samples], Y[:n_samples], X[n_samples:], Y[n_samples:], y_loadings @ weights.T)


def structured_noise_study(
    n_samples: int,
    n_features: int,
    n_targets: int,
    *,
    vaf: float,
    rank: int = 4,
    noise_rank: int = 6,
    n_test: int = 1000,
    random_state: int = 0,
) -> Study:
    """Simulation 2: 80% of the noise in X lies in `noise_rank` components that predict nothing.

    Training scores are singular vectors of one random matrix, so they are exactly orthogonal.
    Test scores are independent normal draws with the same variances.
    """
    total = rank + noise_rank
    rng = _generator(n_samples, n_features, n_targets, total, vaf, random_state)
    ratio = (1 - vaf) / vaf
    u, s, _ = np.linalg.svd(rng.standard_normal((n_samples, n_features)), full_matrices=False)
    signal_norm = _SCORE_SD * np.sqrt(n_samples * rank)
    noise_norm = signal_norm * np.sqrt(_STRUCTURED_SHARE * ratio)
    lengths = np.concatenate(
        [
            s[:rank] * signal_norm / np.linalg.norm(s[:rank]),
            s[rank:total] * noise_norm / np.linalg.norm(s[rank:total]),
        ]
    )
    unit_scores = np.vstack([u[:, :total], rng.standard_normal((n_test, total)) / n_samples**0.5])
    signal, nuisance = np.hsplit(unit_scores * lengths, [rank])
    directions = np.linalg.qr(rng.standard_normal((n_features, total)))[0]
    weights, y_loadings = directions[:, :rank], rng.uniform(-1, 1, (n_targets, rank))
    X = _with_noise(signal @ weights.T, (1 - _STRUCTURED_SHARE) * ratio, n_samples, rng)
    X += nuisance @ directions[:, rank:].T
    Y = _with_noise(signal @ y_loadings.T, ratio, n_samples, rng)
    return Study(X[:n_samples], Y[:n_samples], X[n_samples:], Y[n_samples:], y_loadings @ weights.T)


def connectome_study(
    n_samples: int = 600, n_nodes: int = 100, n_targets: int = 7, *, random_state: int = 0
) -> ConnectomeStudy:
    """Fisher-z-like edges that vary by pairs of networks, and outcomes that follow a few of them.

    Thirty modes of falling strength act on the edges. The outcomes depend on the first six, and
    range from half predictable to barely so.
    """
    integer("n_nodes", n_nodes, least=2)
    rng = _generator(n_samples, n_nodes, n_targets, 1, 1.0, random_state)
    network = np.arange(n_nodes) * len(_NETWORKS) // n_nodes
    first, second = np.triu_indices(n_nodes, 1)
    n_modes, n_predictive = 30, 6
    by_network = rng.standard_normal((n_modes, len(_NETWORKS), len(_NETWORKS)))
    modes = by_network[:, network[first], network[second]]
    modes += 0.5 * rng.standard_normal(modes.shape)
    scores = rng.standard_normal((n_samples, n_modes))
    X = scores * (0.06 / np.arange(1, n_modes + 1) ** 0.6) @ modes
    X += 0.12 * rng.standard_normal(X.shape) + np.where(network[first] == network[second], 0.5, 0.1)
    directions = rng.standard_normal((n_predictive, n_targets))
    signal = scores[:, :n_predictive] @ (directions / np.linalg.norm(directions, axis=0))
    share = np.linspace(0.5, 0.05, n_targets)
    Y = signal * np.sqrt(share) + rng.standard_normal(signal.shape) * np.sqrt(1 - share)
    networks = [_NETWORKS[k] for k in network]
    return ConnectomeStudy(X, Y, [f"{name}_{i + 1}" for i, name in enumerate(networks)], networks)


def _generator(
    n_samples: int, n_features: int, n_targets: int, rank: int, vaf: float, seed: int
) -> np.random.Generator:
    integer("n_samples", n_samples, least=integer("rank", rank))
    integer("n_features", n_features, least=rank)
    integer("n_targets", n_targets)
    if not 0 < vaf <= 1:
        refuse("vaf", "a number in (0, 1]", vaf)
    return np.random.default_rng(seed)


def _with_noise(
    signal: np.ndarray, ratio: float, n_train: int, rng: np.random.Generator
) -> np.ndarray:
    """Add white noise whose sum of squares in the training rows is `ratio` times the signal's."""
    noise = rng.standard_normal(signal.shape)
    noise *= np.sqrt(ratio) * np.linalg.norm(signal[:n_train]) / np.linalg.norm(noise[:n_train])
    return np.asarray(signal + noise)

"""Simulated studies: the two designs of the method's authors, and one shaped like a connectome."""

from dataclasses import dataclass

import numpy as np

from pcovr_gpu.estimators.checks import integer, refuse

_SCORE_SD = 50.0
_STRUCTURED_SHARE = 0.8  # of the noise in X, in the second design
_NETWORKS = ("Visual", "Motor", "Attention", "Salience", "Limbic", "Control", "Default")


@dataclass(frozen=True, eq=False)
class Study:
    """Training and test samples from one simulated population.

    `gaussian_study` and `structured_noise_study` return such a study.

    Parameters
    ----------
    X : ndarray of shape (N, P)
        The predictors of the training rows.
    Y : ndarray of shape (N, Q)
        The outcomes of the training rows.
    X_test : ndarray of shape (n_test, P)
        The predictors of the test rows.
    Y_test : ndarray of shape (n_test, Q)
        The outcomes of the test rows.
    coef : ndarray of shape (Q, P)
        The coefficients Py W' that turn the signal in X into the signal in Y.

    Examples
    --------
    >>> study = gaussian_study(50, 10, 3, vaf=1.0)  # without noise
    >>> bool(np.allclose(study.X_test @ study.coef.T, study.Y_test))
    True
    """

    X: np.ndarray
    Y: np.ndarray
    X_test: np.ndarray
    Y_test: np.ndarray
    coef: np.ndarray


@dataclass(frozen=True, eq=False)
class ConnectomeStudy:
    """The simulated edges and outcomes that `connectome_study` returns, with the nodes' labels.

    Parameters
    ----------
    X : ndarray of shape (N, edges)
        Each subject's edges, in the order of ``numpy.triu_indices(len(nodes), 1)``.
    Y : ndarray of shape (N, Q)
        Each subject's outcomes.
    nodes : list of str
        The name of each node.
    networks : list of str
        The network of each node.

    Examples
    --------
    >>> study = connectome_study(20, 14, 2)
    >>> study.nodes[:3], study.networks[:3]
    (['Visual_1', 'Visual_2', 'Motor_3'], ['Visual', 'Visual', 'Motor'])
    """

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
    """Simulate a study in which a few components drive X and Y, under white noise.

    This design is Simulation 1 of the method's authors. The scores are independent normal draws.

    Parameters
    ----------
    n_samples : int
        N, the number of training rows, at least `rank`.
    n_features : int
        P, the number of predictors, at least `rank`.
    n_targets : int
        Q, the number of outcomes.
    vaf : float
        The share of the variance of X, and of Y, that the signal accounts for, in (0, 1].
    rank : int, default 4
        The number of components in the signal.
    n_test : int, default 1000
        The number of test rows.
    random_state : int, default 0
        The seed. The same arguments give the same study.

    Returns
    -------
    Study
        The training rows `X` (N, P) and `Y` (N, Q), the test rows `X_test` (n_test, P) and
        `Y_test` (n_test, Q), and the signal's coefficients `coef` (Q, P).

    Examples
    --------
    >>> study = gaussian_study(100, 25, 5, vaf=0.9)
    >>> study.X.shape, study.Y.shape, study.X_test.shape
    ((100, 25), (100, 5), (1000, 25))
    >>> squares = np.linalg.svdvals(study.X) ** 2
    >>> round(float(squares[:4].sum() / squares.sum()), 1)  # the share of four components
    0.9
    """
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
    """Simulate a study in which 80% of the noise in X lies in components that predict nothing.

    This design is Simulation 2 of the method's authors. Training scores are singular vectors of
    one random matrix, so they are exactly orthogonal. Test scores are independent normal draws
    with the same variances.

    Parameters
    ----------
    n_samples : int
        N, the number of training rows, at least ``rank + noise_rank``.
    n_features : int
        P, the number of predictors, at least ``rank + noise_rank``.
    n_targets : int
        Q, the number of outcomes.
    vaf : float
        The share of the variance of X, and of Y, that the signal accounts for, in (0, 1].
    rank : int, default 4
        The number of components in the signal.
    noise_rank : int, default 6
        The number of components in X that are unrelated to Y.
    n_test : int, default 1000
        The number of test rows.
    random_state : int, default 0
        The seed. The same arguments give the same study.

    Returns
    -------
    Study
        The training rows `X` (N, P) and `Y` (N, Q), the test rows `X_test` (n_test, P) and
        `Y_test` (n_test, Q), and the signal's coefficients `coef` (Q, P).

    Examples
    --------
    >>> study = structured_noise_study(100, 25, 5, vaf=0.5)
    >>> squares = np.linalg.svdvals(study.X) ** 2
    >>> round(float(squares[:10].sum() / squares.sum()), 1)  # the signal and 80% of the noise
    0.9
    """
    total = rank + noise_rank
    rng = _generator(n_samples, n_features, n_targets, total, vaf, random_state)
    ratio = (1 - vaf) / vaf
    u, s, _ = np.linalg.svd(rng.standard_normal((n_samples, n_features)), full_matrices=False)
    signal_norm = _SCORE_SD * np.sqrt(n_samples * rank)
    noise_norm = signal_norm * np.sqrt(_STRUCTURED_SHARE * ratio)
    shares = (s[:rank], signal_norm), (s[rank:total], noise_norm)
    lengths = np.concatenate([values * norm / np.linalg.norm(values) for values, norm in shares])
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
    """Simulate edges that vary by pairs of networks, and outcomes that follow a few of their modes.

    The edges resemble Fisher z, and are higher within a network. Thirty modes of falling strength
    act on the edges, and the outcomes depend on the first six modes.

    Parameters
    ----------
    n_samples : int, default 600
        N, the number of subjects.
    n_nodes : int, default 100
        The number of nodes, at least 2. The nodes are spread evenly over seven networks, and have
        ``n_nodes * (n_nodes - 1) / 2`` edges.
    n_targets : int, default 7
        Q, the number of outcomes. The modes explain 50% of the first outcome's variance, and the
        share falls evenly to 5% for the last of several outcomes.
    random_state : int, default 0
        The seed. The same arguments give the same study.

    Returns
    -------
    ConnectomeStudy
        The edges `X` (N, edges) in the order of ``numpy.triu_indices(n_nodes, 1)``, the outcomes
        `Y` (N, Q), and each node's name and network in `nodes` and `networks`.

    Examples
    --------
    >>> study = connectome_study(50, 20, 3)
    >>> study.X.shape, study.Y.shape, len(set(study.networks))
    ((50, 190), (50, 3), 7)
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

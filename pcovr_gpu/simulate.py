"""Simulated studies: the two designs of the method's authors, and one shaped like a connectome."""

from dataclasses import dataclass

import numpy as np

from pcovr_gpu.estimators.checks import integer, refuse

# The standard deviation of the signal's component scores, in both of the authors' designs.
_SCORE_SD = 50.0
# The share of the noise in X that lies in components, in `structured_noise_study`.
_STRUCTURED_SHARE = 0.8

# In `connectome_study`, a mode is a pattern over all edges, on which each subject has a score.
_N_MODES = 30
_N_PREDICTIVE_MODES = 6  # The outcomes depend on this many of the strongest modes.
_FIRST_MODE_SD = 0.06
_MODE_DECAY = 0.6  # The SD of mode k is that of the first mode, over k to this power.
_MODE_ROUGHNESS = 0.5  # The SD of a mode among the edges that join the same two networks.
# These give the edges about the size of Fisher z values.
_MEAN_WITHIN_NETWORK, _MEAN_BETWEEN_NETWORKS = 0.5, 0.1
_EDGE_NOISE_SD = 0.12
# The modes explain these shares of the variance of the first outcome and of the last.
_FIRST_OUTCOME_R2, _LAST_OUTCOME_R2 = 0.5, 0.05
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
        The true coefficients. Without noise, the outcomes would be ``X @ coef.T``.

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
    _check_design(n_samples, n_features, n_targets, rank, vaf)
    rng = np.random.default_rng(random_state)
    weights = np.linalg.qr(rng.standard_normal((n_features, rank)))[0]
    y_loadings = rng.uniform(-1, 1, (n_targets, rank))
    scores = _SCORE_SD * rng.standard_normal((n_samples + n_test, rank))
    noise_to_signal = (1 - vaf) / vaf
    X = _with_noise(scores @ weights.T, noise_to_signal, n_samples, rng)
    Y = _with_noise(scores @ y_loadings.T, noise_to_signal, n_samples, rng)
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
    total_rank = rank + noise_rank
    _check_design(n_samples, n_features, n_targets, total_rank, vaf)
    rng = np.random.default_rng(random_state)
    noise_to_signal = (1 - vaf) / vaf

    # The singular values of a random matrix set the components' relative sizes. They are scaled
    # so that the signal and the structured noise each have the norm that the design asks for.
    random_matrix = rng.standard_normal((n_samples, n_features))
    left_vectors, singular_values, _ = np.linalg.svd(random_matrix, full_matrices=False)
    signal_sizes, noise_sizes = singular_values[:rank], singular_values[rank:total_rank]
    signal_norm = _SCORE_SD * np.sqrt(n_samples * rank)
    noise_norm = signal_norm * np.sqrt(_STRUCTURED_SHARE * noise_to_signal)
    signal_lengths = signal_sizes * signal_norm / np.linalg.norm(signal_sizes)
    noise_lengths = noise_sizes * noise_norm / np.linalg.norm(noise_sizes)

    # A singular vector's entries have a mean square of 1 / N, so the test scores get the same.
    test_scores = rng.standard_normal((n_test, total_rank)) / n_samples**0.5
    unit_scores = np.vstack([left_vectors[:, :total_rank], test_scores])
    scores = unit_scores * np.concatenate([signal_lengths, noise_lengths])
    signal_scores, noise_scores = np.hsplit(scores, [rank])

    directions = np.linalg.qr(rng.standard_normal((n_features, total_rank)))[0]
    weights, noise_weights = directions[:, :rank], directions[:, rank:]
    y_loadings = rng.uniform(-1, 1, (n_targets, rank))
    white_noise_to_signal = (1 - _STRUCTURED_SHARE) * noise_to_signal
    X = _with_noise(signal_scores @ weights.T, white_noise_to_signal, n_samples, rng)
    X += noise_scores @ noise_weights.T
    Y = _with_noise(signal_scores @ y_loadings.T, noise_to_signal, n_samples, rng)
    return Study(X[:n_samples], Y[:n_samples], X[n_samples:], Y[n_samples:], y_loadings @ weights.T)


def connectome_study(
    n_samples: int = 600, n_nodes: int = 100, n_targets: int = 7, *, random_state: int = 0
) -> ConnectomeStudy:
    """Simulate edges that vary by pairs of networks, and outcomes that follow a few of their modes.

    The edges resemble Fisher z values, and are higher within a network. A mode is a pattern over
    all edges, on which each subject has a score. Thirty modes of falling strength act on the edges,
    and the outcomes depend on the first six modes.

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
    _check_design(n_samples, n_nodes, n_targets, rank=1, vaf=1.0)
    rng = np.random.default_rng(random_state)
    network_of_node = np.arange(n_nodes) * len(_NETWORKS) // n_nodes
    first_node, second_node = np.triu_indices(n_nodes, 1)
    first_network, second_network = network_of_node[first_node], network_of_node[second_node]

    # Each mode has one mean for all the edges that join the same two networks.
    mode_means = rng.standard_normal((_N_MODES, len(_NETWORKS), len(_NETWORKS)))
    modes = mode_means[:, first_network, second_network]  # (modes, edges)
    modes += _MODE_ROUGHNESS * rng.standard_normal(modes.shape)
    mode_sds = _FIRST_MODE_SD / np.arange(1, _N_MODES + 1) ** _MODE_DECAY
    scores = rng.standard_normal((n_samples, _N_MODES))
    is_within_network = first_network == second_network
    edge_means = np.where(is_within_network, _MEAN_WITHIN_NETWORK, _MEAN_BETWEEN_NETWORKS)
    X = (scores * mode_sds) @ modes
    X += _EDGE_NOISE_SD * rng.standard_normal(X.shape) + edge_means

    # Directions of unit length give each outcome's signal a variance of 1.
    directions = rng.standard_normal((_N_PREDICTIVE_MODES, n_targets))
    signal = scores[:, :_N_PREDICTIVE_MODES] @ (directions / np.linalg.norm(directions, axis=0))
    r2 = np.linspace(_FIRST_OUTCOME_R2, _LAST_OUTCOME_R2, n_targets)
    Y = signal * np.sqrt(r2) + rng.standard_normal(signal.shape) * np.sqrt(1 - r2)

    networks = [_NETWORKS[k] for k in network_of_node]
    nodes = [f"{network}_{i + 1}" for i, network in enumerate(networks)]
    return ConnectomeStudy(X, Y, nodes, networks)


def _check_design(n_samples: int, n_features: int, n_targets: int, rank: int, vaf: float) -> None:
    """Refuse sizes that cannot hold `rank` components, and a share `vaf` outside (0, 1]."""
    integer("n_samples", n_samples, least=integer("rank", rank))
    integer("n_features", n_features, least=rank)
    integer("n_targets", n_targets)
    if not 0 < vaf <= 1:
        refuse("vaf", "a number in (0, 1]", vaf)


def _with_noise(
    signal: np.ndarray, ratio: float, n_train: int, rng: np.random.Generator
) -> np.ndarray:
    """Add white noise whose sum of squares in the training rows is `ratio` times the signal's."""
    noise = rng.standard_normal(signal.shape)
    noise *= np.sqrt(ratio) * np.linalg.norm(signal[:n_train]) / np.linalg.norm(noise[:n_train])
    return np.asarray(signal + noise)

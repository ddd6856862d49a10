import numpy as np

from koopman_control.linalg.eigenspaces import Kind, sorted_basis


def test_each_kalman_class_gets_its_row():
    turn, _ = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)).astype(complex))
    basis = sorted_basis(np.zeros((4, 4), complex), fixed=turn[[0, 1]], seen=turn[[0, 2]])
    kinds = [Kind(False, True, 1), Kind(False, False, 1), Kind(True, True, 1), Kind(True, False, 1)]
    assert [row.kind for row in basis] == kinds
    parts = np.abs([turn.conj() @ row.weights for row in basis]) > 1e-12
    assert parts[0].tolist() == [True, False, False, False]
    assert not parts[1, [2, 3]].any()
    assert not parts[2, [1, 3]].any()
    assert parts.diagonal().all()


def test_orders_follow_the_jordan_blocks():
    nilpotent = np.diag([1, 1, 0, 1], k=1).astype(complex)  # blocks of sizes 3 and 2
    nothing = np.zeros((0, 5), complex)
    basis = sorted_basis(nilpotent, nothing, nothing)
    orders = {row.leading: row.kind.order for row in basis}
    assert orders == {0: 3, 1: 2, 2: 1, 3: 2, 4: 1}

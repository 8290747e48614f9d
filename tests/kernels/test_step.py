"""The compiled step, the row passes and the thread pool."""

import multiprocessing
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

from pylops_leja._backends.matrix import CompiledBackend, CompiledCongruence
from pylops_leja._kernels.rows import summarise
from pylops_leja._kernels.runs import lay_out, proves_hermitian
from pylops_leja._kernels.scale import scaled
from pylops_leja._kernels.step import WIDTHS, CsrKernel
from pylops_leja._runtime.budget import MatvecBudget
from pylops_leja._runtime.threads import run_tasks


def normal(rng, shape, dtype):
    values = rng.standard_normal(shape)
    return values + 1j * rng.standard_normal(shape) if dtype is complex else values


def ragged(n, dtype=float, index=np.int32):
    """A read-only matrix with empty rows at both ends, rows of many lengths and a full one."""
    rng = np.random.default_rng(n)
    lengths = rng.integers(0, 14, n)
    lengths[[0, -1]] = 0
    rows = np.r_[np.repeat(np.arange(n), lengths), np.full(n, n // 2), np.arange(1, n - 1, 2)]
    columns = np.r_[rng.integers(0, n, lengths.sum()), np.arange(n), np.arange(1, n - 1, 2)]
    A = sp.csr_array((normal(rng, rows.size, dtype), (rows, columns)), shape=(n, n))
    A.indices, A.indptr = A.indices.astype(index), A.indptr.astype(index)
    for array in (A.data, A.indices, A.indptr):
        array.flags.writeable = False
    return A


def step(kernel, x, w, out, alpha, beta, total=None, weight=0.0):
    return kernel.run(x, w, out, np.array([[alpha, beta, weight]]), total)[0]


def check_step(A, k, dtype=float):
    rng = np.random.default_rng(1)
    kernel = CsrKernel(A, 2)
    x, w, total = normal(rng, (3, A.shape[0], k), dtype)
    x.flags.writeable = w.flags.writeable = False
    unaligned = kernel.empty(k + 1).ravel()[1 : w.size + 1].reshape(w.shape)
    for source, out, running in [(w, kernel.empty(k), None), (x, unaligned, total.copy())]:
        out[:] = np.nan
        sums = step(kernel, source, w, out, 0.7, -1.3, running, 0.4)
        expected = 0.7 * (A @ source) - 1.3 * w
        assert_allclose(out, expected, rtol=1e-12, atol=1e-11)
        truth = [np.vecdot(left, expected, axis=0).real for left in (w, expected)]
        assert_allclose(sums, truth, rtol=1e-11, atol=1e-11)
    assert_allclose(running, total + 0.4 * expected, rtol=1e-12, atol=1e-11)


@pytest.mark.parametrize("dtype", [float, complex])
def test_step_at_every_width(dtype):
    for n in (1, 7, 9000):
        A = ragged(n, dtype)
        for k in WIDTHS:
            check_step(A, k, dtype)


def stencil(n, dtype=float):
    """A constant stencil, broken at random rows by another value, another column or nothing."""
    rng = np.random.default_rng(n)
    A = sp.diags_array(normal(rng, 5, dtype), offsets=[-40, -1, 0, 1, 7], shape=(n, n)).tocsr()
    values, columns, gaps = rng.choice(np.arange(50, n - 50), (3, n // 150), replace=False)
    A.data[A.indptr[values] + rng.integers(5, size=values.size)] *= 1.5
    A.indices[A.indptr[columns] + 4] += 1
    A.data[A.indptr[gaps] + 2] = 0
    A.data[A.indptr[n // 2] : A.indptr[n // 2 + 40]] = 0
    A.eliminate_zeros()
    return A


@pytest.mark.parametrize("dtype", [float, complex])
def test_step_where_rows_repeat(dtype):
    for A in (stencil(9000, dtype), sp.eye_array(16, dtype=dtype, format="csr")):
        assert lay_out(A, 2).runs.lengths.sum() > 0.8 * A.shape[0]
        for k in (1, 8):
            check_step(A, k, dtype)


def varying(n, offsets=(1, 37), symmetric=True, unit=True, flaws=0):
    """A stencil with random values and some gaps. Flaws are entries that break its form."""
    rng = np.random.default_rng(n)

    def upper():
        values = [rng.uniform(-0.2, 0.2, n - d) * (rng.random(n - d) < 0.95) for d in offsets]
        return sp.diags_array(values, offsets=offsets, shape=(n, n))

    U = upper()
    A = U + (U if symmetric else upper()).T + sp.diags_array(1 + (not unit) * rng.random(n))
    rows = rng.integers(n, size=flaws)
    columns = (rows + rng.choice([0, 1, -1, -offsets[-1], 5, n // 2], flaws)) % n
    A = sp.csr_array(A + sp.coo_array((np.full(flaws, 0.1), (rows, columns)), shape=(n, n)))
    A.eliminate_zeros()
    return A


@pytest.mark.parametrize(
    ("symmetric", "unit", "stored"), [(True, True, 2), (True, False, 3), (False, True, 4)]
)
def test_only_the_needed_diagonals_are_stored(symmetric, unit, stored):
    A = varying(5003, symmetric=symmetric, unit=unit)
    layout = lay_out(A, 2)
    assert layout.diagonals.size // 5003 == stored
    assert layout.runs.lengths.sum() > 4950
    for k in (1, 2, 8):
        check_step(A, k)


@pytest.mark.parametrize("n", [400, 3000, 20_001])
def test_rows_that_break_the_form_of_the_diagonals_are_right(n):
    A = varying(n, (1, 2, n // 3), flaws=n // 150)
    layouts = [lay_out(A, workers) for workers in (1, 3)]
    assert layouts[0].diagonals is not None
    assert_array_equal(layouts[0].single.places, layouts[1].single.places)
    for k in (1, 2, 8):
        check_step(A, k)


def banded(n):
    """Rows of no common form, and a gap of empty ones, within 1,500 columns of the diagonal."""
    rng = np.random.default_rng(n)
    rows = np.delete(np.arange(n), np.s_[5000:8000]).repeat(4)
    columns = np.clip(rows + rng.integers(-1500, 1500, rows.size), 0, n - 1)
    A = sp.csr_array((rng.uniform(-0.3, 0.3, rows.size), (rows, columns)), shape=(n, n))
    A.indices, A.indptr = A.indices.astype(np.int32), A.indptr.astype(np.int32)
    return A


@pytest.mark.parametrize("workers", [1, 2, 5])
@pytest.mark.parametrize("build", [banded, stencil, lambda n: varying(n, (1, 2100))])
def test_steps_that_share_a_pass_equal_separate_steps_to_the_bit(build, workers):
    A = build(120_000)
    rng = np.random.default_rng(0)
    kernel, (betas, weights) = CsrKernel(A, workers), rng.standard_normal((2, 19))
    together = rng.standard_normal((3, 120_000, 1))
    w, spare, total = apart = together.copy()
    assert kernel.depth(w, total) > 2
    factors = np.column_stack([np.full(19, 0.3), betas, weights])
    sums = kernel.steps(*together[:2], factors, together[2])
    for found, beta, weight in zip(sums, betas, weights, strict=True):
        assert_array_equal(found, step(kernel, w, w, spare, 0.3, beta, total, weight))
        w, spare = spare, w
    assert_array_equal(together, apart)


def repeating(n):
    return sp.diags_array([-1.0, -2, 7, -2, -1], offsets=[-90, -1, 0, 1, 90], shape=(n, n)).tocsr()


@pytest.mark.parametrize("build", [repeating, varying])
def test_symmetry_is_proved_and_no_single_fault_passes(build):
    A = build(20_000)
    assert proves_hermitian(A, lay_out(A, 1))
    rng = np.random.default_rng(0)
    for row in [0, 1023, 1024, 19_999, *rng.integers(20_000, size=12)]:
        for fault in ("changed", "missing", "extra"):
            B = A.copy()
            entries = np.arange(*B.indptr[row : row + 2])
            entry = rng.choice(entries[B.indices[entries] != row])
            if fault == "extra":
                B = B + sp.csr_array(([1.0], ([row], [(row + 5000) % 20_000])), shape=A.shape)
            else:
                B.data[entry] *= 0 if fault == "missing" else 1 + 1e-15
                B.eliminate_zeros()
            assert not proves_hermitian(B, lay_out(B, 1))


@pytest.mark.parametrize("dtype", [float, complex])
def test_summary_from_the_layout_equals_that_of_all_rows(dtype):
    A = stencil(9000, dtype)
    brief, full = summarise(A, 2, lay_out(A, 2)), summarise(A, 2)
    assert_array_equal(brief.diagonal, full.diagonal)
    assert_allclose(brief[1:], full[1:], rtol=1e-12)


def test_jacobi_scaling_keeps_symmetry_and_gives_an_exact_unit_diagonal():
    A = varying(9000, unit=False)
    B = scaled(A, A.diagonal() ** -0.5, 2, 1.0).matrix
    assert (B != B.T).nnz == 0
    assert_array_equal(B.diagonal(), 1)


@pytest.mark.parametrize("order", "CF")
def test_summary_and_scaling_of_a_large_dense_matrix(order):
    rng = np.random.default_rng(0)
    A, s = rng.standard_normal((1700, 1700)), rng.uniform(0.5, 2, 1700)
    A = np.asarray(A + A.T, order=order)
    radii = abs(A).sum(axis=1) - abs(A.diagonal())
    summary = summarise(A, 2)
    assert_array_equal(summary.diagonal, A.diagonal())
    expected = min(A.diagonal() - radii), max(A.diagonal() + radii), np.sum(A**2)
    assert_allclose(summary[1:4], expected, rtol=1e-12)
    assert summary[1:] == summarise(A, 1)[1:]
    assert_allclose(scaled(A, s, 2).matrix, A * np.outer(s, s), rtol=1e-14)
    A[5, 900] = np.nan
    assert not summarise(A, 2).finite


def test_step_with_64_bit_indices():
    check_step(ragged(5000, index=np.int64), 8)


def test_step_on_a_matrix_without_entries():
    check_step(sp.csr_array((20_000, 20_000)), 2)


@pytest.mark.parametrize("k", [1, 8])
@pytest.mark.parametrize("build", [ragged, stencil, varying])
def test_step_is_bitwise_independent_of_workers(build, k):
    A = build(100_000)
    w = np.random.default_rng(0).standard_normal((100_000, k))
    outs = np.empty((3, *w.shape))
    sums = [step(CsrKernel(A, i + 1), w, w, out, 0.3, 0.1) for i, out in enumerate(outs)]
    for i in (1, 2):
        assert_array_equal(outs[i], outs[0])
        assert_array_equal(sums[i], sums[0])


@pytest.mark.parametrize("dtype", [float, complex])
def test_a_congruence_is_one_step_on_three_kernels(dtype):
    Q = stencil(9000, dtype)
    M = ragged(9000, dtype)
    backend = CompiledCongruence(CompiledBackend(Q, 2, MatvecBudget()), M)
    w, out, total = normal(np.random.default_rng(0), (3, 9000, 8), dtype)
    expected = 0.7 * M @ (Q @ (M.conj().T @ w)) - 1.3 * w
    expected_total = total + 0.4 * expected
    (sums,) = backend.steps(w, out, np.array([[0.7, -1.3, 0.4]]), total)
    assert_allclose([out, total], [expected, expected_total], rtol=1e-12, atol=1e-9)
    assert_allclose(sums, [np.vecdot(x, expected, axis=0).real for x in (w, expected)], rtol=1e-10)
    assert backend.budget.count == 8


def test_empty_is_aligned():
    block = CsrKernel(ragged(33, complex), 1).empty(4)
    assert (block.shape, block.dtype, block.ctypes.data % 64) == ((33, 4), complex, 0)


@pytest.mark.parametrize(
    "bad", [np.ones((8, 2)), np.ones((9, 2), np.float32), np.ones((2, 9)).T, np.ones((9, 4))]
)
def test_a_wrong_block_never_reaches_the_unchecked_loop(bad):
    kernel = CsrKernel(ragged(9), 1)
    for position in range(4):
        x, w, out, total = [bad if i == position else np.ones((9, 2)) for i in range(4)]
        with pytest.raises(ValueError, match="blocks must"):
            step(kernel, x, w, out, 1.0, 1.0, total)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize(("n", "dense"), [(1, False), (60, False), (50_000, False), (700, True)])
def test_summary_and_scaling(n, dense, dtype):
    A = ragged(n, dtype)
    given = A.toarray() if dense else A
    centres = A.diagonal()
    radii = abs(A).sum(axis=1) - abs(centres)
    summary = summarise(given, 2)
    assert_array_equal(summary.diagonal, centres.real)
    expected = min(centres.real - radii), max(centres.real + radii), np.sum(abs(A.data) ** 2)
    assert_allclose(summary[1:4], expected, rtol=1e-12)
    assert summary.largest_imaginary == max(abs(centres.imag))
    assert summary.finite

    s = np.random.default_rng(0).uniform(0.5, 2, n)
    result = scaled(given, s, 2).matrix
    assert abs(result - sp.diags_array(s) @ A @ sp.diags_array(s)).max() < 1e-13
    if not dense:
        assert np.shares_memory(result.indices, A.indices)


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf, 1e200])
@pytest.mark.parametrize(("n", "dense"), [(60, False), (9000, False), (60, True)])
def test_summary_tells_huge_from_not_finite(n, dense, value):
    A = ragged(n).copy()
    A.data[A.nnz // 3] = value
    assert summarise(A.toarray() if dense else A, 2).finite == np.isfinite(value)


def tally(count, workers):
    done = []
    run_tasks(done.append, count, workers)
    return sorted(done)


def meet():
    """Return only if three threads run tasks at the same time."""
    barrier = threading.Barrier(3, timeout=30)
    run_tasks(lambda _: barrier.wait(), 3, 3)


def test_every_task_runs_once_from_several_threads_and_nested():
    with ThreadPoolExecutor(4) as pool:
        for count, done in enumerate(pool.map(tally, range(200), [3] * 200)):
            assert done == list(range(count))
    nested = []
    run_tasks(lambda _: nested.append(tally(5, 2)), 4, 2)
    assert nested == [list(range(5))] * 4


@pytest.mark.parametrize("in_caller", [True, False])
def test_an_exception_reaches_the_caller(in_caller):
    caller, barrier = threading.get_ident(), threading.Barrier(2, timeout=30)

    def task(_):
        barrier.wait()
        if (threading.get_ident() == caller) == in_caller:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run_tasks(task, 2, 2)
    meet()


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_the_pool_works_after_fork():
    meet()
    child = multiprocessing.get_context("fork").Process(target=meet)
    child.start()
    child.join(60)
    assert child.exitcode == 0


def test_a_wrong_scale_never_reaches_the_unchecked_loop():
    with pytest.raises(ValueError, match="cannot scale"):
        scaled(ragged(9), np.ones(8), 1)


def test_a_width_without_a_kernel_is_refused():
    kernel = CsrKernel(ragged(9), 1)
    block = np.ones((9, max(WIDTHS) + 1))
    with pytest.raises(ValueError, match="must have a width"):
        step(kernel, block, block, block.copy(), 1.0, 1.0, None)

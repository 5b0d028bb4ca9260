"""A model that an earlier release pickled finds its classes. None is stored: PyMC changes."""

import pickle
import subprocess
import sys

import numpy as np
import pytensor.tensor as pt

from pymc_pcn.priors.black_box import Adjoint, BlackBox
from pymc_pcn.symbolic.values import evaluate

# All that the released pickles of every kind of prior, of a black box and of a step name.
NAMES = """
bases.circulant.CirculantBasis bases.dense.DenseBasis bases.dna.DNABasis bases.matrix.MatrixBasis
bases.fourier.CosineTransform bases.fourier.FourierAxis bases.fourier.FourierTransform
bases.inverse_op.InverseOp bases.linear_map.LinearMap bases.linear_map.ScaledTransform
bases.linear_map.SparseTransform bases.matern.Matern bases.matern._Correlation bases.mesh.MeshBasis
bases.null_space.NullSpace bases.null_space.Projection bases.pencil.Pencil bases.stages.Sparse
bases.pencil.LogDeterminant bases.stale._Fitted bases.stationary.StationaryKernel bases.torus.Torus
bases.torus._WarnAbove bases.whittle.WhittlePencil engine.options.Options graph.partition.Partition
graph.gaussians.gmrf_rv.GMRFRV graph.gaussians.gmrf_rv.Lattice graph.gaussians.gmrf_rv.Pinned
model.black_box.BlackBox model.black_box.Adjoint priors.black_box.BlackBox priors.black_box.Adjoint
priors.user_function.UserFunction numerics.pools.Pool steps.failures.FailureWatch steps.pcn.PCN_MV
references.eigen.Reference tuning.schedule.Schedule
"""


def test_a_new_process_finds_every_class():
    script = (
        "import pickle, sys\n"
        "for path in sys.argv[1:]:\n"
        "    module, _, name = path.rpartition('.')\n"
        "    assert pickle.loads(f'cpymc_pcn.{module}\\n{name}\\n.'.encode()).__name__ == name"
    )
    subprocess.run([sys.executable, "-c", script, *NAMES.split()], check=True)


def test_a_black_box_of_the_first_release_still_solves():
    def unpickled(kind, **state):
        old = kind.__new__(kind)
        vars(old).update(state, recoverable=(ArithmeticError,), name="old")
        return pickle.loads(pickle.dumps(old))

    box = unpickled(BlackBox, fn=np.square, shape=(2,), adjoint=unpickled(Adjoint, fn=np.multiply))
    x = pt.as_tensor(np.array([1.0, 3.0]))
    np.testing.assert_array_equal(evaluate(box(x)), [1, 9])
    np.testing.assert_array_equal(evaluate(pt.grad(2 * box(x).sum(), x)), [2, 6])

"""A PennyLane device for qubits and bosonic modes with no Fock cutoff: `hlcog.hybrid`."""

from importlib.metadata import version

from . import plot
from .device.explanation import explain
from .device.hybrid import HybridDevice
from .gradients.shift import FiniteDifferenceWarning
from .lcog.runtime.errors import (
    PostselectionError,
    PrecisionError,
    PrecisionWarning,
    TermLimitError,
)
from .measurements import (
    effective_squeezing,
    fock_probs,
    log_negativity,
    postselection_probability,
    wigner,
)
from .ops.branched import ControlledGaussian, ControlledGaussianChannel
from .ops.channels import (
    AmplifierChannel,
    CavityReflection,
    ControlledLossChannel,
    DephasingChannel,
    GaussianChannel,
    LossChannel,
    ThermalLossChannel,
)
from .ops.controlled import (
    ConditionalDisplacement,
    ControlledBeamsplitter,
    ControlledDisplacement,
    ControlledRotation,
    ControlledSqueezing,
    EchoedConditionalDisplacement,
)
from .ops.envelopes import piecewise, spline
from .ops.evolutions import Lindblad, Schrodinger
from .ops.foreign.ordering import hide_basis_of_composites as _hide_basis_of_composites
from .ops.gates import (
    Beamsplitter,
    ControlledAddition,
    ControlledPhase,
    Displacement,
    GaussianUnitary,
    InterferometerUnitary,
    QuadraticPhase,
    Rotation,
    Squeezing,
    TwoModeSqueezing,
)
from .ops.gaussian_states import (
    CoherentState,
    Discard,
    DisplacedSqueezedState,
    GaussianState,
    SqueezedState,
    ThermalState,
)
from .ops.levels import FockOperator, QubitLowering, QubitRaising
from .ops.nongaussian_gates import (
    SNAP,
    AntiJaynesCummings,
    CrossKerr,
    CubicPhase,
    FockUnitary,
    JaynesCummings,
    Kerr,
    SelectiveRotation,
)
from .ops.nongaussian_states import (
    CatState,
    FockDensityMatrix,
    FockState,
    FockStateVector,
    GKPState,
)
from .ops.observables import (
    AnnihilationOp,
    CreationOp,
    FockStateProjector,
    NumberOperator,
    Parity,
    PolyXP,
    QuadOperator,
    QuadP,
    QuadX,
    TensorN,
)
from .ops.outcomes.detection import (
    measure_fock,
    measure_generaldyne,
    measure_heterodyne,
    measure_homodyne,
    measure_threshold,
)
from .ops.outcomes.feedforward import feedforward
from .ops.outcomes.jumps import measure_jumps
from .ops.stationary import GroundState, Jump
from .states.hybrid_state import HybridState
from .states.monitoring import Trajectories
from .states.preparation import HybridStatePrep, fidelity
from .states.stationary import decay_rates, energies

_hide_basis_of_composites()

__version__ = version("pennylane-hlcog")

__all__ = [
    "SNAP",
    "AmplifierChannel",
    "AnnihilationOp",
    "AntiJaynesCummings",
    "Beamsplitter",
    "CatState",
    "CavityReflection",
    "CoherentState",
    "ConditionalDisplacement",
    "ControlledAddition",
    "ControlledBeamsplitter",
    "ControlledDisplacement",
    "ControlledGaussian",
    "ControlledGaussianChannel",
    "ControlledLossChannel",
    "ControlledPhase",
    "ControlledRotation",
    "ControlledSqueezing",
    "CreationOp",
    "CrossKerr",
    "CubicPhase",
    "DephasingChannel",
    "Discard",
    "DisplacedSqueezedState",
    "Displacement",
    "EchoedConditionalDisplacement",
    "FiniteDifferenceWarning",
    "FockDensityMatrix",
    "FockOperator",
    "FockState",
    "FockStateProjector",
    "FockStateVector",
    "FockUnitary",
    "GKPState",
    "GaussianChannel",
    "GaussianState",
    "GaussianUnitary",
    "GroundState",
    "HybridDevice",
    "HybridState",
    "HybridStatePrep",
    "InterferometerUnitary",
    "JaynesCummings",
    "Jump",
    "Kerr",
    "Lindblad",
    "LossChannel",
    "NumberOperator",
    "Parity",
    "PolyXP",
    "PostselectionError",
    "PrecisionError",
    "PrecisionWarning",
    "QuadOperator",
    "QuadP",
    "QuadX",
    "QuadraticPhase",
    "QubitLowering",
    "QubitRaising",
    "Rotation",
    "Schrodinger",
    "SelectiveRotation",
    "SqueezedState",
    "Squeezing",
    "TensorN",
    "TermLimitError",
    "ThermalLossChannel",
    "ThermalState",
    "Trajectories",
    "TwoModeSqueezing",
    "decay_rates",
    "effective_squeezing",
    "energies",
    "explain",
    "feedforward",
    "fidelity",
    "fock_probs",
    "log_negativity",
    "measure_fock",
    "measure_generaldyne",
    "measure_heterodyne",
    "measure_homodyne",
    "measure_jumps",
    "measure_threshold",
    "piecewise",
    "plot",
    "postselection_probability",
    "spline",
    "wigner",
]
